//! The driver against a simulator that misbehaves.

use crate::can::{numbered, receive, send, simulated, started};
use crate::support::*;
use benchbus::can::{BusState, Filter};
use benchbus::sim::Fault;
use benchbus::usb2can::Mode;
use benchbus::{Counter, Device, ErrorKind, EventKind, Verdict};
use std::time::Duration;

/// The second device is the one that takes the options and the faults.
fn pair(options: &str) -> (Device, Device) {
    started(|options| simulated("usb2can", "usb2can", options), options)
}

#[test]
fn a_bus_slower_than_the_caller_loses_and_reorders_nothing() {
    let ((a, b), frames) = (pair("?sim_timing=1&sim_latency_us=1000"), numbered(2000));
    send(&b, &frames);
    assert_eq!(receive(&a, frames.len()), shown(&frames));
    assert_eq!(b.counter(Counter::Retries), 0);
    b.close().unwrap();
}

#[test]
fn packets_split_into_single_bytes_are_whole_again() {
    let ((a, b), frames) = (pair(""), numbered(200));
    b.sim_fault(Fault::Split, 1).unwrap();
    send(&a, &frames);
    assert_eq!(receive(&b, frames.len()), shown(&frames));
    assert_eq!(b.counter(Counter::Lost), 0);
}

#[test]
fn a_corrupt_header_or_a_lost_byte_costs_one_frame_and_is_reported() {
    for (fault, nth) in [
        (Fault::Corrupt, 1),
        (Fault::Corrupt, 2),
        (Fault::Corrupt, 3),
        (Fault::DropByte, 1),
        (Fault::DropByte, 3),
    ] {
        let (a, b) = pair("");
        b.sim_fault(fault, nth).unwrap();
        send(&a, &["100#1122", "101#3344", "102#"].map(frame));
        let frames = read_frames(b.can().unwrap(), 2);
        assert_eq!(shown(&frames), ["101#3344", "102#"], "{fault:?} {nth}");
        assert!(frames[0].is_after_loss());
        event(&b, EventKind::Corrupt);
    }
}

#[test]
fn a_jammed_bus_fills_the_queue_and_then_sends_everything() {
    let ((a, b), frames) = (pair(""), numbered(2000));
    let can = b.can().unwrap();
    b.sim_fault(Fault::BusJam, 1).unwrap();
    let accepted = can.write(&frames, Some(Duration::from_millis(100))).unwrap();
    assert!((1024..1100).contains(&accepted), "{accepted}");
    fails(can.flush(Some(Duration::from_millis(10))), ErrorKind::Timeout, "acknowledge");
    b.sim_fault(Fault::BusJam, 0).unwrap();
    send(&b, &frames[accepted..]);
    assert_eq!(receive(&a, frames.len()), shown(&frames));
}

#[test]
fn closing_on_a_jammed_bus_says_that_frames_were_not_sent() {
    for count in [1, 100] {
        let (_a, b) = pair("");
        b.sim_fault(Fault::BusJam, 1).unwrap();
        send(&b, &numbered(count));
        fails(b.close(), ErrorKind::NotSent, "the bus takes no frames");
    }
}

#[test]
fn a_lost_echo_or_resume_does_not_stall_sending() {
    // The silence may also hit a poll of SR, which is another fault. Then the case is run again.
    until(|| {
        let ((a, b), frames) = (pair("?timeout_ms=3000"), numbered(200));
        b.sim_fault(Fault::BusJam, 1).unwrap();
        send(&b, &frames);
        until(|| b.counter(Counter::Sent) >= 10);
        // The adapter empties, and says so, within the call that ends the jam.
        for (fault, value) in [(Fault::Silence, 1), (Fault::BusJam, 0), (Fault::Silence, 0)] {
            b.sim_fault(fault, value).unwrap();
        }
        let flushed = b.can().unwrap().flush(WAIT);
        if b.counter(Counter::Timeouts) > 0 {
            return false;
        }
        assert_eq!((flushed, receive(&a, frames.len())), (Ok(()), shown(&frames)));
        true
    });
}

#[test]
fn an_adapter_smaller_than_assumed_keeps_the_order_or_says_so() {
    let ((a, b), frames) = (pair("?sim_buffer=4&sim_timing=1"), numbered(100));
    send(&b, &frames);
    let flushed = b.can().unwrap().flush(WAIT);
    let mut seen = receive(&a, frames.len());
    assert!(b.counter(Counter::Retries) > 0);
    if seen != shown(&frames) {
        fails(flushed, ErrorKind::NotSent, "out of order");
        seen.sort_by(|one, other| other.cmp(one));
    }
    assert_eq!(seen, shown(&frames));
}

#[test]
fn a_frame_that_was_overtaken_is_an_error() {
    let (a, b) = pair("");
    b.sim_fault(Fault::Refuse, 1).unwrap();
    send(&b, &["100#", "101#"].map(frame));
    fails(b.can().unwrap().flush(WAIT), ErrorKind::NotSent, "out of order");
    assert_eq!(receive(&a, 2), ["101#", "100#"]);
}

#[test]
fn bus_off_gives_up_the_queue_says_so_once_and_recovers() {
    let (a, b) = pair("");
    let can = b.can().unwrap();
    b.sim_fault(Fault::BusJam, 1).unwrap();
    send(&b, &numbered(100));
    until(|| can.status().unwrap().transmit_queued <= 90);
    b.sim_fault(Fault::BusOff, 0).unwrap();
    event(&b, EventKind::BusOff);
    event(&b, EventKind::BusRecovered);
    b.sim_fault(Fault::BusJam, 0).unwrap();
    fails(can.write(&[frame("001#")], WAIT), ErrorKind::NotSent, "bus-off");
    send(&b, &[frame("002#")]);
    assert_eq!(receive(&a, 1), ["002#"]);
    assert_eq!(b.usb2can().unwrap().read_reset_count(), Ok(1));
}

#[test]
fn bus_off_long_after_a_write_casts_no_doubt_on_it() {
    let (_a, b) = pair("");
    let before = b.counter(Counter::BytesIn);
    send(&b, &numbered(1));
    // More than an echo shows that the driver asks by itself whether the frame has left, and a ping
    // waits for the end of that.
    until(|| b.counter(Counter::BytesIn) > before + 3);
    b.usb2can().unwrap().ping().unwrap();
    b.sim_fault(Fault::BusOff, 0).unwrap();
    event(&b, EventKind::BusRecovered);
    b.close().unwrap();
}

#[test]
fn error_counters_raise_warning_passive_and_recovery() {
    let (_a, b) = pair("");
    for (count, kind, state) in [
        (100, EventKind::BusWarning, BusState::Warning),
        (130, EventKind::BusPassive, BusState::Passive),
        (0, EventKind::BusRecovered, BusState::Active),
    ] {
        b.sim_fault(Fault::BusErrors, count).unwrap();
        event(&b, kind);
        let status = b.can().unwrap().status().unwrap();
        assert_eq!((status.state, status.transmit_errors), (state, Some(count as u8)));
    }
}

#[test]
fn a_silent_adapter_is_named_and_works_again_afterwards() {
    let device = open("usb2can:sim?timeout_ms=1500");
    device.sim_fault(Fault::Silence, 1).unwrap();
    fails(
        device.usb2can().unwrap().read_register(0),
        ErrorKind::Timeout,
        "usb2can:sim: no reply to READ_REG",
    );
    device.sim_fault(Fault::Silence, 0).unwrap();
    assert_eq!(device.usb2can().unwrap().read_register(0), Ok(1));
}

#[test]
fn an_unplug_wakes_blocked_calls_and_keeps_what_was_received() {
    let (a, b) = pair("");
    let can = b.can().unwrap();
    send(&a, &[frame("100#")]);
    until(|| b.counter(Counter::Received) == 1);
    b.sim_fault(Fault::BusJam, 1).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| can.flush(can.write(&numbered(2000), None).map(|_| None)?));
        until(|| b.counter(Counter::Sent) > 0);
        b.sim_fault(Fault::Unplug, 1).unwrap();
        assert!(matches!(
            writer.join().unwrap().unwrap_err().kind(),
            ErrorKind::Disconnected | ErrorKind::NotSent
        ));
    });
    event(&b, EventKind::Disconnected);
    assert_eq!(receive(&b, 1), ["100#"]);
    fails(can.read(1, None), ErrorKind::Disconnected, "reconnect=1");
    fails(b.usb2can().unwrap().ping(), ErrorKind::Disconnected, "disconnected");
}

#[test]
fn reconnecting_restores_the_channel_marks_the_gap_and_replays_no_write() {
    let (a, b) = pair("?reconnect=1");
    let can = b.can().unwrap();
    can.set_filters(&[Filter::new(0x200, 0x7FF, false).unwrap()]).unwrap();
    b.sim_fault(Fault::BusJam, 1).unwrap();
    send(&b, &numbered(50));
    can.start_periodic(frame("300#"), Duration::from_millis(10)).unwrap();
    b.sim_fault(Fault::Unplug, 1).unwrap();
    event(&b, EventKind::Disconnected);
    fails(can.write(&[frame("001#")], WAIT), ErrorKind::Disconnected, "when it returns");
    fails(can.read(1, POLL), ErrorKind::Disconnected, "");
    b.sim_fault(Fault::BusJam, 0).unwrap();
    b.sim_fault(Fault::Unplug, 0).unwrap();
    event(&b, EventKind::Reconnected);
    assert_eq!(receive(&a, 3), ["300#"; 3]);
    send(&a, &["201#", "200#"].map(frame));
    let frames = read_frames(can, 1);
    assert!(shown(&frames) == ["200#"] && frames[0].is_after_loss());
    fails(can.flush(WAIT), ErrorKind::NotSent, "disconnected");
    assert_eq!(b.counter(Counter::Reconnects), 1);
}

#[test]
fn widening_the_hardware_filter_while_running_is_reported_as_a_gap() {
    let (a, b) = simulated("usb2can", "usb2can", "");
    let (can, only) = (b.can().unwrap(), |id, mask| [Filter::new(id, mask, false).unwrap()]);
    can.set_filters(&only(0x100, 0x700)).unwrap();
    [&a, &b].iter().for_each(|device| device.can().unwrap().start(500_000).unwrap());
    can.set_filters(&only(0x123, 0x7FF)).unwrap();
    assert_eq!(b.counter(Counter::Lost), 0);
    can.set_filters(&only(0x200, 0x7FF)).unwrap();
    can.set_filters(&only(0x300, 0x7FF)).unwrap();
    send(&a, &[frame("300#")]);
    assert!(read_frames(can, 1)[0].is_after_loss());
    assert_eq!(b.counter(Counter::Lost), 1);
}

#[test]
fn loopback_mode_returns_frames_and_keeps_them_off_the_bus() {
    let (a, b) = pair("");
    b.usb2can().unwrap().set_mode(Mode::Loopback).unwrap();
    send(&b, &[frame("123#01")]);
    assert_eq!(receive(&b, 1), ["123#01"]);
    fails(b.usb2can().unwrap().set_mode(Mode::Config), ErrorKind::State, "stop CAN");
    b.usb2can().unwrap().set_mode(Mode::Normal).unwrap();
    send(&b, &[frame("124#")]);
    assert_eq!(receive(&a, 1), ["124#"]);
}

#[test]
fn the_selftest_holds_on_the_simulator_and_fails_on_a_silent_adapter() {
    let device = open("usb2can:sim?timeout_ms=1500");
    let checks = device.selftest();
    assert!(
        checks.len() > 8 && checks.iter().all(|check| check.verdict != Verdict::Failed),
        "{checks:?}"
    );
    device.sim_fault(Fault::Silence, 1).unwrap();
    assert_eq!(device.selftest()[0].verdict, Verdict::Failed);
}
