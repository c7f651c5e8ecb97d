//! Jobs hold what they use.

use super::*;
use crate::can::{receive, send};
use benchbus::can::BusState;
use benchbus::sim::Fault;
use benchbus::usb2can::Mode;
use benchbus::usb2x::SpiConfig;
use benchbus::{Counter, ErrorKind, EventKind, Job, Phase, oztek};

/// An Oztek job that has begun to ask for a board which never answers.
fn waiting_job(device: &Device, modbus: bool, bitrate: u32) -> Job {
    let mut options = oztek::Options::default();
    (options.modbus, options.bitrate, options.wait) = (modbus, Some(bitrate), None);
    (options.command_id, options.slave) = (0x123, 99);
    let job = device.oztek().unwrap().flash(&binary(0x30_0000, &[1, 2]), &options).unwrap();
    until(|| job.notes().iter().any(|note| note.contains("no bootloader has answered")));
    job
}

fn replug(device: &Device, job: &Job) {
    device.sim_fault(Fault::Unplug, 1).unwrap();
    fails(job.wait(WAIT), ErrorKind::Disconnected, "nothing was erased");
    device.sim_fault(Fault::Unplug, 0).unwrap();
    event(device, EventKind::Reconnected);
}

#[test]
fn after_an_unplug_during_a_job_the_channel_is_back_at_the_applications_rate() {
    each(SERIAL, |kind| {
        let (device, witness) = watched(kind, "&reconnect=1");
        replug(&device, &waiting_job(&device, false, 250_000));
        assert_eq!(device.can().unwrap().status().unwrap().bitrate, 500_000);
        send(&device, &[frame("001#")]);
        assert_eq!(receive(&witness, 1), ["001#"]);
    });
}

#[test]
fn after_an_unplug_during_a_job_a_serial_line_is_back_at_the_applications_rate() {
    each([("modbus", "line"), ("usb2x", "rs485")], |(kind, name)| {
        let device = open(&format!("{kind}:sim?reconnect=1"));
        device.usb2x().into_iter().for_each(|adapter| adapter.rs485_set_bitrate(19_200).unwrap());
        replug(&device, &waiting_job(&device, true, 9600));
        let line = device.describe().unwrap().into_iter().find(|line| line.0 == name).unwrap();
        assert!(line.1.starts_with("19200 bit/s"), "{line:?}");
    });
}

#[test]
fn the_end_of_one_job_does_not_stop_the_channel_under_another() {
    let kinds = [USB2CAN, USB2X, SLCAN].into_iter();
    each(kinds.flat_map(|kind| [(kind, true), (kind, false)]), |(kind, application_starts)| {
        let (device, data) = (adapter(kind, "sim", ""), [7; 200]);
        let (can, first) = (device.can().unwrap(), waiting_job(&device, false, 250_000));
        fails(can.start(500_000), ErrorKind::Busy, "a flash job holds the channel at 250000");
        if application_starts {
            can.start(250_000).unwrap();
        }
        let cantalk = device.cantalk().unwrap();
        device.sim_fault(Fault::BusJam, 1).unwrap();
        let second = cantalk.flash(&[1], &binary(0x2_0000, &data), &Default::default()).unwrap();
        first.cancel();
        fails(first.wait(WAIT), ErrorKind::Cancelled, "");
        assert_eq!(can.status().unwrap().bitrate, 250_000);
        device.sim_fault(Fault::BusJam, 0).unwrap();
        second.wait(WAIT).unwrap();
        assert_eq!(device.sim_memory("cantalk/node1", 0x2_0000, data.len()).unwrap(), data);
        assert_eq!(can.status().unwrap().state == BusState::Stopped, !application_starts);
    });
}

#[test]
fn an_adapters_own_commands_do_not_take_the_bus_from_a_job() {
    let device = open("usb2can:sim");
    let _job = waiting_job(&device, false, 250_000);
    fails(device.usb2can().unwrap().set_mode(Mode::Loopback), ErrorKind::Busy, "a flash job");
    let device = open("usb2x:sim");
    let (adapter, _job) = (device.usb2x().unwrap(), waiting_job(&device, false, 250_000));
    let closed = benchbus::usb2x::FilterLayout::Closed;
    fails(adapter.set_can_filter(closed, 0, 0), ErrorKind::Busy, "a flash job");
    fails(adapter.reset(), ErrorKind::Busy, "a flash job");
}

#[test]
fn a_usb2x_refuses_what_would_break_a_modbus_job() {
    let (device, mut slow_spi) = (open("usb2x:sim"), SpiConfig::default());
    let (adapter, job) = (device.usb2x().unwrap(), waiting_job(&device, true, 19_200));
    slow_spi.low_voltage = true;
    let firmware = binary(0x8000, &[1, 2]);
    let calls = [
        adapter.flash(&firmware, &Default::default()).map(drop),
        adapter.reset(),
        adapter.lin_set_bitrate(9600),
        adapter.spi_init(&slow_spi).map(drop),
        adapter.rs485_set_bitrate(9600),
        adapter.rs485_write(&[1]),
        adapter.rs485_read(1, POLL).map(drop),
    ];
    calls
        .into_iter()
        .for_each(|call| drop(fails(call, ErrorKind::Busy, "the flash job on RS-485")));
    adapter.i2c_read(0xA0, 1).unwrap();
    job.cancel();
    fails(job.wait(WAIT), ErrorKind::Cancelled, "");
    adapter.lin_set_bitrate(9600).unwrap();
}

#[test]
fn stopping_lets_a_job_finish_the_bootloader_eeprom() {
    each([USB2CAN, USB2X, SLCAN], |kind| {
        let (device, data) = (adapter(kind, "sim", "&sim_timing=1"), [0xAA, 0x08].repeat(600));
        let (can, mut options) = (device.can().unwrap(), oztek::Options::default());
        options.pause = std::time::Duration::ZERO;
        (options.memory, options.allow_bootloader) = (oztek::Memory::BootEeprom, true);
        can.start(250_000).unwrap();
        let job = device.oztek().unwrap().flash(&binary(0, &data), &options).unwrap();
        until(|| job.progress().phase as u32 >= Phase::Erasing as u32);
        device.sim_fault(Fault::BusJam, 1).unwrap();
        assert!(job.wait(POLL).is_err_and(|error| error.kind() == ErrorKind::Timeout));
        std::thread::scope(|scope| {
            let stop = spawn_blocked(scope, || can.stop());
            device.sim_fault(Fault::BusJam, 0).unwrap();
            stop.join().unwrap().unwrap();
        });
        fails(job.wait(POLL), ErrorKind::Cancelled, "holds the whole image");
        assert_eq!(device.sim_memory("oztek/boot-eeprom", 0, data.len()).unwrap(), data);
        assert_eq!(can.status().unwrap().state, BusState::Stopped);
        assert_eq!(device.counter(Counter::NotSent), 0);
    });
}
