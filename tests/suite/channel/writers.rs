//! Several threads that write and flush.

use super::*;
use crate::can::{numbered, receive, send};
use benchbus::can::BusState;
use benchbus::sim::Fault;
use benchbus::{Counter, ErrorKind};
use std::sync::mpsc::channel;

#[test]
fn a_stream_of_single_frames_starves_neither_a_larger_write_nor_a_flush() {
    each([USB2CAN, USB2X, SLCAN, SILENT_SLCAN, EXTERNAL], |kind| {
        let (device, witness) = watched(kind, "&sim_timing=1");
        let can = device.can().unwrap();
        std::thread::scope(|scope| {
            let served = scope.spawn(|| {
                until(|| can.status().unwrap().transmit_queued > 1000);
                send(&device, &[frame("002#"); 64]);
                can.flush(WAIT).unwrap();
            });
            while !served.is_finished() {
                send(&device, &[frame("001#0102030405060708")]);
            }
        });
        until(|| receive(&witness, 1) == ["002#"]);
        assert_eq!(receive(&witness, 63), ["002#"; 63]);
    });
}

#[test]
fn each_writer_that_lost_frames_is_told_once() {
    let unplug = |device: &Device| {
        device.sim_fault(Fault::Unplug, 1).unwrap();
        until(|| !device.is_connected());
        device.sim_fault(Fault::Unplug, 0).unwrap();
        until(|| device.is_connected());
    };
    let bus_off = |device: &Device| match device.external() {
        Ok(external) => external.report_state(BusState::BusOff, None).unwrap(),
        Err(_) => device.sim_fault(Fault::BusOff, 0).unwrap(),
    };
    type Blow<'a> = &'a (dyn Fn(&Device) + Sync);
    let cases: [(Kind, Blow); 4] =
        [(USB2CAN, &bus_off), (EXTERNAL, &bus_off), (USB2X, &unplug), (SLCAN, &unplug)];
    each(cases, |(kind, blow)| {
        let device = match kind {
            EXTERNAL => open("external:jammed"),
            _ => adapter(kind, &private_bus(), "&reconnect=1&sim_timing=1"),
        };
        let (can, (go, gone), (sender, results)) = (device.can().unwrap(), channel(), channel());
        can.start(500_000).unwrap();
        let _external_needs_none = device.sim_fault(Fault::BusJam, 1);
        send(&device, &numbered(500));
        std::thread::scope(|scope| {
            scope.spawn(move || {
                sender.send(can.write(&[frame("701#")], WAIT)).unwrap();
                gone.recv().unwrap();
                sender.send(can.write(&[], WAIT)).unwrap();
            });
            assert_eq!(results.recv().unwrap(), Ok(1));
            blow(&device);
            until(|| device.counter(Counter::NotSent) > 0);
            go.send(()).unwrap();
            fails(results.recv().unwrap(), ErrorKind::NotSent, "did not reach the bus");
        });
        fails(can.flush(WAIT), ErrorKind::NotSent, "did not reach the bus");
        device.close().unwrap();
    });
}

#[test]
fn closing_reports_a_failure_that_nobody_was_told_of() {
    let (device, _witness) = watched(USB2CAN, "");
    device.sim_fault(Fault::BusJam, 1).unwrap();
    std::thread::scope(|scope| drop(scope.spawn(|| send(&device, &numbered(50)))));
    device.sim_fault(Fault::BusOff, 0).unwrap();
    fails(device.close(), ErrorKind::NotSent, "bus-off");
}

#[test]
fn frames_written_during_a_change_of_rate_go_at_the_new_one() {
    let (device, (sender, calls), (go, gone)) = (open("external:test"), channel(), channel());
    let (can, external) = (device.can().unwrap(), device.external().unwrap());
    can.start(500_000).unwrap();
    let control = move |config: Option<_>| {
        sender.send(config.is_some()).unwrap();
        config.into_iter().for_each(|_| gone.recv().unwrap());
        Ok(())
    };
    external.set_control_callback(control).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| can.start(250_000).unwrap());
        until(|| calls.recv_timeout(LIMIT).unwrap());
        assert_eq!(can.write(&numbered(1), POLL), Ok(1));
        fails(external.take(1, POLL), ErrorKind::Timeout, "no frames");
        go.send(()).unwrap();
        assert_eq!(external.take(1, WAIT).unwrap(), numbered(1));
    });
    device.close().unwrap();
}
