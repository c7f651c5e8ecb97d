//! A reply belongs to its request, whatever comes late, twice or never.

use super::*;
use crate::support::sweep::*;
use benchbus::sim::Fault;
use benchbus::usb2x::Usb2X;
use benchbus::{Counter, ErrorKind, EventKind};
use std::time::Duration;

const WRITE: &str = "02 31 F0F2 A001 FBF4 03";
const LIN_RATE: (&str, &str) = ("02 53 F0F1 00 F3F4 03", "06");
const LIN_START: (&str, &str) = ("02 36 F0F2 0181 F9FA 03", "06");
const LIN_STOP: &str = "02 36 F0F2 0080 F9F8 03";
const PERIOD: Duration = Duration::from_millis(10);

/// An adapter that has not answered a write.
fn behind() -> (Device, Peer) {
    let (device, mut peer) = scripted("?timeout_ms=1500");
    let write = || device.usb2x().unwrap().i2c_write(0xA0, &[1]);
    let script = [(I2C_DEFAULT_RATE, "06"), (WRITE, "")];
    fails(peer.during(&script, write), ErrorKind::Timeout, "not sent again");
    (device, peer)
}

#[test]
fn a_stalled_version_request_s_ack_does_not_pass_for_a_write_s() {
    let (device, mut peer) = behind();
    let (late, stalled) = (format!("06 {VERSION}"), format!("{VERSION} 15"));
    let script = [
        (ASK_VERSION, ""),
        (ASK_VERSION, &*late),
        ACKNOWLEDGED,
        (WRONG_CHECKSUM, &*stalled),
        ACKNOWLEDGED,
        (WRITE, "15"),
    ];
    let write = || device.usb2x().unwrap().i2c_write(0xA0, &[1]);
    fails(peer.during(&script, write), ErrorKind::Refused, "NAK");
}

#[test]
fn a_version_request_that_was_lost_is_proved_so_or_the_command_is_not_sent() {
    let (device, mut peer) = behind();
    let write = || device.usb2x().unwrap().i2c_write(0xA0, &[1]);
    let silence = [(WRONG_CHECKSUM, ""); 3];
    let script =
        [&[(ASK_VERSION, ""), (ASK_VERSION, VERSION), ACKNOWLEDGED], &silence[..]].concat();
    fails(peer.during(&script, write), ErrorKind::Timeout, "the command itself was not sent");
    // This version could be the old one, so the request behind it is ended too.
    let script = [
        &[(ASK_VERSION, VERSION), ACKNOWLEDGED],
        &[(WRONG_CHECKSUM, "15"); 4][..],
        &[(ASK_VERSION, VERSION), ACKNOWLEDGED, (WRITE, "06")],
    ];
    peer.during(&script.concat(), write).unwrap();
}

#[test]
fn two_stalls_in_a_row_give_no_false_success() {
    let device = open("usb2x:sim?timeout_ms=1000&sim_faulty_firmware=1");
    let adapter = device.usb2x().unwrap();
    until(|| adapter.i2c_write(0xA0, &[0, 0]).is_ok());
    order(&device, &[late(1, 1700), late(3, 1500)]);
    let _ = adapter.i2c_write(0xA0, &[0, 0]);
    assert!(adapter.i2c_write(0xA2, &[0, 0]).is_err());
    until(|| adapter.i2c_write(0xA0, &[0, 0]).is_ok());
}

#[test]
fn data_that_follows_a_nak_answers_no_later_read() {
    for latency_us in [0, 2000] {
        let device = open(&format!("usb2x:sim?sim_nak_data=1&sim_latency_us={latency_us}"));
        let adapter = device.usb2x().unwrap();
        let found = (0x10..0xF0).step_by(2).filter(|address| adapter.i2c_probe(*address).unwrap());
        assert_eq!(Vec::from_iter(found), [0xA0]);
    }
    let device = open("usb2x:sim?sim_nak_data=1&timeout_ms=2000");
    device.usb2x().unwrap().i2c_set_bitrate(100_000).unwrap();
    device.sim_fault(Fault::Corrupt, 1).unwrap();
    assert_ne!(device.usb2x().unwrap().i2c_probe(0xA2), Ok(true), "its NAK was damaged");
}

#[test]
fn data_that_follows_a_nak_only_after_the_next_request_is_dropped() {
    let (device, mut peer) = scripted("");
    let (read, adapter) = ("02 32 F0F2 A001 FBF5 03", device.usb2x().unwrap());
    let script = [
        (I2C_DEFAULT_RATE, "06"),
        (read, "15"),
        (read, "02 42 F0F1 AA FCFD 03 06 02 42 F0F1 BB FDFE 03"),
        ("06 06", ""),
    ];
    let reads = peer.during(&script, || [(); 2].map(|()| adapter.i2c_read(0xA0, 1).ok()));
    assert_eq!(reads, [None, Some(vec![0xBB])]);
}

#[test]
fn a_periodic_message_stays_stopped_though_the_stop_s_ack_is_lost() {
    let (device, mut peer) = scripted("?timeout_ms=1500");
    let adapter = device.usb2x().unwrap();
    peer.during(&[LIN_RATE], || adapter.lin_set_bitrate(2400)).unwrap();
    peer.during(&[LIN_START], || adapter.lin_start_periodic(1, &[], PERIOD)).unwrap();
    peer.during(&[(LIN_STOP, "")], || adapter.lin_stop_periodic()).unwrap_err();
    let script = [
        (ASK_VERSION, VERSION),
        ACKNOWLEDGED,
        (LIN_STOP, "06"),
        (I2C_DEFAULT_RATE, "06"),
        (WRITE, "06"),
    ];
    peer.during(&script, || adapter.i2c_write(0xA0, &[1])).unwrap();
}

/// How many messages the LIN slave hears while the adapter is left alone for five periods.
fn messages_heard(adapter: &Usb2X) -> u32 {
    let count = || u32::from_be_bytes(adapter.lin_read(0x20, 4).unwrap().try_into().unwrap());
    let before = count();
    std::thread::sleep(5 * PERIOD);
    count() - before
}

fn repeating(options: &str) -> Device {
    let device = open(&format!("usb2x:sim{options}"));
    let adapter = device.usb2x().unwrap();
    adapter.lin_set_bitrate(19_200).unwrap();
    adapter.lin_start_periodic(1, &[], PERIOD).unwrap();
    device
}

#[test]
fn a_stop_that_fails_holds_after_a_restart_and_after_a_reconnect() {
    let device = repeating("?reconnect=1");
    let adapter = device.usb2x().unwrap();
    device.sim_fault(Fault::Restart, 1).unwrap();
    fails(adapter.lin_stop_periodic(), ErrorKind::Refused, "restarted");
    assert_eq!(messages_heard(adapter), 0);

    let device = repeating("?reconnect=1");
    let adapter = device.usb2x().unwrap();
    device.sim_fault(Fault::Unplug, 1).unwrap();
    event(&device, EventKind::Disconnected);
    fails(adapter.lin_stop_periodic(), ErrorKind::Disconnected, "");
    device.sim_fault(Fault::Unplug, 0).unwrap();
    event(&device, EventKind::Reconnected);
    assert_eq!(messages_heard(adapter), 0);
}

#[test]
fn a_restart_is_reported_and_undone_by_the_call_that_meets_it() {
    type Call = fn(&Usb2X);
    let calls: [Call; 3] = [
        |adapter| assert!(adapter.version().unwrap().was_reset),
        |adapter| _ = fails(adapter.lin_read(0x10, 1), ErrorKind::Refused, "restarted"),
        |adapter| _ = fails(adapter.lin_write(2, &[]), ErrorKind::Refused, "restarted"),
    ];
    for call in calls {
        let device = repeating("");
        device.sim_fault(Fault::Restart, 1).unwrap();
        call(device.usb2x().unwrap());
        assert!(device.read_event(POLL).unwrap().text.contains("restarted"));
        assert!(messages_heard(device.usb2x().unwrap()) > 0);
    }
}

#[test]
fn a_late_status_of_the_loader_does_not_shift_those_of_the_records() {
    let (device, mut peer) = Peer::open("usb2x", "?boot=1&timeout_ms=1500", |_| ());
    let [header, marker, data] = ["S0030000FC", "S0030000FD", "S105FFFE1234B7"]
        .map(|record| benchbus::internal::hex(record.as_bytes()));
    let text = b"S105FFFE1234B7\nS9030000FC\n";
    let image = benchbus::image::Image::parse("app.s19", text, &Default::default()).unwrap();
    let job = device.usb2x().unwrap().flash(&image, &Default::default()).unwrap();
    peer.play(&[(&header, ""), (&header, "06"), (&marker, "06 83"), (&data, "85")]);
    fails(job.wait(WAIT), ErrorKind::Refused, "the record at 0xFFFE");
}

#[test]
fn a_conversation_without_faults_has_no_markers() {
    let device = open("usb2x:sim");
    let adapter = device.usb2x().unwrap();
    adapter.i2c_set_bitrate(100_000).unwrap();
    let before = device.counter(Counter::BytesOut);
    assert_eq!([0x50, 0x52, 0xA0].map(|at| adapter.i2c_probe(at).unwrap()), [false, false, true]);
    adapter.i2c_write(0xA0, &[1]).unwrap();
    assert_eq!(device.counter(Counter::BytesOut) - before, 4 * 9 + 1);
}

#[test]
fn starting_can_at_800k_warns_of_750k() {
    let device = open("usb2x:sim");
    device.can().unwrap().start(500_000).unwrap();
    assert!(device.read_event(POLL).is_err());
    device.can().unwrap().start(800_000).unwrap();
    assert!(event(&device, EventKind::Caution).text.contains("750"));
}

#[test]
fn no_pair_of_faults_gives_wrong_data_or_a_false_success() {
    // Requests for the version wait for a half, a half and a whole timeout.
    let mut cases = pairs(&singles(6, 6, &[12, 30, 50, 70, 150]));
    cases.retain(|case| !is_a_late_double(case));
    sweep(&cases, |case| {
        let address = "usb2x:sim?timeout_ms=40&sim_faulty_firmware=1";
        let Ok(device) = benchbus::open(address) else { return Ok(0) };
        let adapter = device.usb2x().unwrap();
        // A read that runs twice moves on, so each place holds its byte twice.
        let filled = adapter.i2c_write(0xA0, &[0, 0, 1, 1, 2, 2]);
        if filled.and_then(|()| adapter.lin_set_bitrate(19_200)).is_err() {
            return Ok(0);
        }
        order(&device, case);
        let mut count = 0;
        for round in 0..2 {
            let holds = |_: &()| device.sim_memory("usb2x/eeprom", 8, 1).unwrap() == [round];
            count += judge("a write", adapter.i2c_write(0xA0, &[0, 8, round]), holds)?;
            count += judge("a write to nobody", adapter.i2c_write(0xA2, &[0]), |()| false)?;
            let read = adapter.i2c_write_read(0xA0, &[0, 2 * round], 1);
            count += judge("a read", read, |data| *data == [1 + round])?;
            count += judge("a probe", adapter.i2c_probe(0xA2), |found| !found)?;
            count += judge("a LIN read", adapter.lin_read(0x10, 2), |data| *data == [1, 2])?;
            count += judge("a LIN read from nobody", adapter.lin_read(0x11, 2), |_| false)?;
        }
        Ok(count)
    });
}
