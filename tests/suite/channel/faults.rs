//! Lost bytes, silence, restarts and changes of state.

use super::*;
use crate::can::{numbered, receive, send};
use benchbus::can::{BusState, Config, Filter, Frame};
use benchbus::sim::Fault;
use benchbus::{Counter, ErrorKind, EventKind, Result};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

/// A program that carries on whatever fails, and checks each OK against the bus.
struct Program {
    device: Device,
    witnesses: [(u32, Device, Vec<u32>); 2],
    /// The rate of the last start, if that succeeded.
    bitrate: Option<u32>,
    next: u32,
}

impl Program {
    fn open(kind: Kind) -> Self {
        let (bus, mut device) = (private_bus(), None);
        // The short timeout is for the lost byte. A busy machine may reach it while opening, and
        // then fails to open or to recognise the adapter.
        let expected = adapter(kind, &bus, "").describe();
        until(|| {
            device = benchbus::open(&format!("{}:{bus}?timeout_ms=150{}", kind.0, kind.1)).ok();
            device.as_ref().is_some_and(|device| device.describe() == expected)
        });
        let witnesses = [500_000, 250_000].map(|rate| (rate, witness(&bus, rate), Vec::new()));
        Self { device: device.unwrap(), witnesses, bitrate: None, next: 0 }
    }

    fn start(&mut self, bitrate: u32) -> Result<()> {
        let started = self.device.can()?.start(bitrate);
        self.bitrate = started.is_ok().then_some(bitrate);
        started
    }

    fn filter(&self, id: u32) -> Result<()> {
        self.device.can()?.set_filters(&[Filter::new(id, 0x7FF, false)?])
    }

    fn burst(&mut self, count: u32) -> Result<()> {
        let (can, numbers) = (self.device.can()?, self.next..self.next + count);
        let frames =
            numbers.clone().map(|number| Frame::standard(1, &number.to_be_bytes()).unwrap());
        self.next += count;
        can.write(&Vec::from_iter(frames), WAIT).and_then(|_| can.flush(WAIT))?;
        let rate = self.bitrate.expect("frames went out although the start failed");
        let (_, witness, heard) = self.witnesses.iter_mut().find(|it| it.0 == rate).unwrap();
        while heard.last() != Some(&(self.next - 1)) {
            let data = read_frames(witness.can()?, 1)[0].data().try_into();
            heard.push(u32::from_be_bytes(data.unwrap()));
        }
        assert!(heard.is_sorted_by(|one, next| one < next), "twice, or out of order: {heard:?}");
        assert!(heard.ends_with(&Vec::from_iter(numbers)), "a false success: {heard:?}");
        Ok(())
    }

    /// Returns how many bytes the adapter sent, and how many calls failed.
    fn run(kind: Kind, lost_byte: u32) -> (u32, usize) {
        let mut own = Self::open(kind);
        let before = own.device.counter(Counter::BytesIn);
        own.device.sim_fault(Fault::DropByte, lost_byte).unwrap();
        let results = [
            own.filter(0x100),
            own.start(500_000),
            own.burst(1),
            own.burst(4),
            own.filter(0x200),
            own.start(500_000),
            own.burst(2),
            own.start(250_000),
            own.burst(2),
        ];
        let bytes = own.device.counter(Counter::BytesIn) - before;
        own.device.sim_fault(Fault::DropByte, 0).unwrap();
        // No start comes first where the last one succeeded: the channel must mend itself.
        let began = std::time::Instant::now();
        while let Err(error) =
            own.bitrate.map_or_else(|| own.start(250_000), |_| Ok(())).and_then(|()| own.burst(1))
        {
            assert!(
                began.elapsed() < LIMIT,
                "{kind:?}, byte {lost_byte}: {error}, after {results:?}"
            );
            std::thread::sleep(Duration::from_millis(1));
        }
        until(|| own.filter(0x200).is_ok());
        until(|| {
            send(&own.witnesses[1].1, &[frame("200#")]);
            own.device.can().unwrap().read(1, Some(Duration::from_millis(200))).is_ok()
        });
        (bytes as u32, results.iter().filter(|result| result.is_err()).count())
    }
}

#[test]
fn an_slcan_version_that_was_damaged_in_the_greeting_is_read_again() {
    let (device, witness) = watched(SILENT_SLCAN, "&reconnect=1&timeout_ms=1000");
    device.sim_fault(Fault::Unplug, 1).unwrap();
    event(&device, EventKind::Disconnected);
    fails(device.can().unwrap().stop(), ErrorKind::Disconnected, "");
    device.sim_fault(Fault::DropByte, 2).and(device.sim_fault(Fault::Unplug, 0)).unwrap();
    event(&device, EventKind::Reconnected);
    until(|| device.can().unwrap().start(500_000).is_ok());
    send(&device, &[frame("001#")]);
    assert_eq!(receive(&witness, 1), ["001#"]);
}

#[test]
fn any_byte_from_the_adapter_may_be_lost() {
    for kind in SERIAL {
        let mut bytes = 0;
        until(|| {
            let errors;
            (bytes, errors) = Program::run(kind, 0);
            errors == 0
        });
        // A polled adapter talks all the time.
        let (bytes, next) = (bytes.min(500), AtomicU32::new(1));
        each(0..8, |_| {
            let take = || Some(next.fetch_add(1, SeqCst)).filter(|byte| *byte <= bytes);
            std::iter::from_fn(take).for_each(|byte| _ = Program::run(kind, byte));
        });
        assert!(bytes >= 10, "{kind:?} sent only {bytes} bytes");
    }
}

/// A silent slcan adapter has no way to tell.
const CAN_TELL: [Kind; 4] = [USB2CAN, USB2X, SERIAL[2], SLCAN];

#[test]
fn with_reconnect_an_adapter_that_restarts_is_noticed_and_set_up_again() {
    each(CAN_TELL, |kind| {
        let (device, witness) = watched(kind, "&reconnect=1");
        let can = device.can().unwrap();
        can.set_filters(&[Filter::new(0x200, 0x7FF, false).unwrap()]).unwrap();
        device.sim_fault(Fault::Restart, 0).unwrap();
        assert!(event(&device, EventKind::Overrun).text.contains("restarted by itself"));
        event(&device, EventKind::Reconnected);
        send(&witness, &["201#", "200#"].map(frame));
        let frames = read_frames(can, 1);
        assert!(shown(&frames) == ["200#"] && frames[0].is_after_loss(), "{kind:?}");
        send(&device, &[frame("001#")]);
        assert_eq!(receive(&witness, 1), ["001#"]);
    });
}

#[test]
fn without_reconnect_a_restart_is_found_by_the_next_write() {
    each(CAN_TELL, |kind| {
        let (device, witness) = watched(kind, "&timeout_ms=3000");
        let can = device.can().unwrap();
        device.sim_fault(Fault::Restart, 0).unwrap();
        send(&device, &[frame("001#")]);
        match can.flush(WAIT) {
            Ok(()) => assert_eq!(receive(&witness, 1), ["001#"]),
            lost => drop(fails(lost, ErrorKind::NotSent, "restarted by itself")),
        }
        send(&device, &[frame("002#")]);
        assert_eq!(receive(&witness, 1), ["002#"]);
    });
}

#[test]
fn a_restart_is_found_by_periodic_frames_by_a_stream_of_writes_and_by_a_start() {
    each(CAN_TELL.into_iter().flat_map(|kind| [0, 1, 2].map(|way| (kind, way))), |(kind, way)| {
        let (device, witness) = watched(kind, "&sim_latency_us=1000");
        let can = device.can().unwrap();
        device.sim_fault(Fault::Restart, 0).unwrap();
        match way {
            0 => _ = can.start_periodic(frame("001#"), Duration::from_millis(50)).unwrap(),
            1 => until(|| {
                let _lost_frames_are_reported = can.write(&numbered(512), POLL);
                witness.counter(Counter::Received) > 0
            }),
            _ => {
                can.start(500_000).unwrap();
                send(&witness, &[frame("002#")]);
                return assert_eq!(receive(&device, 1), ["002#"]);
            }
        }
        until(|| witness.counter(Counter::Received) > 0);
        assert!(event(&device, EventKind::Overrun).text.contains("restarted by itself"));
    });
}

#[test]
fn a_channel_that_was_stopped_while_unplugged_comes_back_stopped() {
    each(SERIAL, |kind| {
        let (device, _witness) = watched(kind, "&reconnect=1");
        device.sim_fault(Fault::Unplug, 1).unwrap();
        event(&device, EventKind::Disconnected);
        fails(device.can().unwrap().stop(), ErrorKind::Disconnected, "");
        device.sim_fault(Fault::Unplug, 0).unwrap();
        event(&device, EventKind::Reconnected);
        assert_eq!(device.can().unwrap().status().unwrap().state, BusState::Stopped);
    });
}

#[test]
fn a_flush_that_polls_finds_that_frames_have_left() {
    each([USB2CAN, USB2X, SLCAN, EXTERNAL], |kind| {
        let (device, witness) = watched(kind, "&sim_latency_us=2000");
        // On a busy machine the adapter may need longer to answer than a poll allows.
        until(|| {
            device.can().unwrap().flush(WAIT).unwrap();
            send(&device, &numbered(1));
            read_frames(witness.can().unwrap(), 1);
            device.can().unwrap().flush(POLL).is_ok()
        });
    });
}

#[test]
fn a_flush_keeps_its_deadline_while_the_adapter_is_silent() {
    each([USB2CAN, USB2X, SLCAN, SILENT_SLCAN], |kind| {
        let (device, _witness) = watched(kind, "&timeout_ms=600000");
        device.sim_fault(Fault::Silence, 1).unwrap();
        send(&device, &numbered(2));
        for timeout in [POLL, Some(Duration::from_millis(20)), POLL] {
            fails(device.can().unwrap().flush(timeout), ErrorKind::Timeout, "still waiting");
        }
        assert_eq!(device.counter(Counter::Timeouts), 0);
        device.sim_fault(Fault::Unplug, 1).unwrap();
        fails(device.close(), ErrorKind::NotSent, "disconnected");
    });
}

#[test]
fn a_state_that_was_being_read_does_not_overwrite_a_newer_one() {
    // The status takes three round trips, and the errors must come during them.
    until(|| {
        let (device, _witness) = watched(USB2CAN, "&sim_latency_us=40000");
        let (can, before) = (device.can().unwrap(), device.counter(Counter::BytesIn));
        let status = std::thread::scope(|scope| {
            let status = scope.spawn(|| can.status().unwrap());
            until(|| device.counter(Counter::BytesIn) > before);
            device.sim_fault(Fault::BusErrors, 130).unwrap();
            status.join().unwrap()
        });
        assert_eq!(can.status().unwrap().state, BusState::Passive);
        let events = std::iter::from_fn(|| device.read_event(POLL).ok());
        let states = events.map(|event| event.kind).filter(|kind| *kind != EventKind::BusError);
        assert_eq!(Vec::from_iter(states), [EventKind::BusPassive]);
        (status.state, status.transmit_errors) == (BusState::Passive, Some(0))
    });
}

#[test]
fn a_bus_off_whose_report_was_lost_still_fails_its_frames() {
    // The simulator recovers after 50 ms, and a busy machine may not have asked by then.
    until(|| {
        let (device, _witness) = watched(USB2CAN, "");
        device.sim_fault(Fault::DropByte, 1).and(device.sim_fault(Fault::BusOff, 0)).unwrap();
        send(&device, &numbered(1));
        device.can().unwrap().flush(WAIT).is_err_and(|error| error.to_string().contains("bus-off"))
    });
}

#[test]
fn periodic_frames_pause_while_listening_and_then_resume() {
    each([USB2CAN, SLCAN, EXTERNAL], |kind| {
        let (device, witness) = watched(kind, "");
        let (can, mut listening) = (device.can().unwrap(), Config::new(500_000));
        let id = can.start_periodic(frame("100#01"), Duration::from_millis(5)).unwrap();
        assert_eq!(receive(&witness, 1), ["100#01"]);
        listening.listen_only = true;
        can.start(listening).unwrap();
        let sent = device.counter(Counter::Sent);
        can.update_periodic(id, frame("100#02"), None).unwrap();
        fails(can.read(1, Some(Duration::from_millis(30))), ErrorKind::Timeout, "");
        assert_eq!(device.counter(Counter::Sent), sent);
        can.start(500_000).unwrap();
        until(|| receive(&witness, 1) == ["100#02"]);
    });
}

#[test]
fn a_burst_of_cantalk_messages_arrives_whole_or_is_counted() {
    for count in [10_000, 200_000] {
        let device = open("external:burst");
        device.can().unwrap().set_filters(&[Filter::new(1, 0x7FF, false).unwrap()]).unwrap();
        device.can().unwrap().start(500_000).unwrap();
        let (cantalk, mut arrived) = (device.cantalk().unwrap(), 0);
        device.external().unwrap().feed(&vec![frame("60E#7701"); count]).unwrap();
        until(|| {
            arrived += cantalk.read_messages(count, POLL).map_or(0, |messages| messages.len());
            arrived + device.counter(Counter::Dropped) as usize == count
        });
        assert_eq!(arrived == count, count == 10_000);
    }
}

#[test]
fn a_loss_in_the_adapter_marks_the_next_cantalk_message() {
    let (device, _witness) = watched(EXTERNAL, "");
    let (cantalk, external) = (device.cantalk().unwrap(), device.external().unwrap());
    external.report_loss(1).and(external.feed(&[frame("60E#77")])).unwrap();
    assert!(cantalk.read_messages(1, WAIT).unwrap()[0].after_loss);
}
