//! What real adapters and the SJA1000 are reported to do beyond CANLAB's document.

use crate::can::{numbered, receive, send, simulated, started};
use crate::support::*;
use benchbus::can::{BusState, Config, Filter};
use benchbus::sim::Fault;
use benchbus::{Counter, Device, ErrorKind, EventKind};

fn quirky(options: &str) -> (Device, Device) {
    let (bus, more) = (private_bus(), options.replace('?', "&"));
    let address = format!("usb2can:{bus}?sim_quirks=1");
    (open(&address), open(&(address + &more)))
}

crate::can::common_can_tests!(quirky);

#[test]
fn listen_only_is_set_again_after_normal_mode_has_cleared_it() {
    let ((a, b), mut config) = (quirky(""), Config::new(500_000));
    config.listen_only = true;
    a.can().unwrap().start(500_000).unwrap();
    b.can().unwrap().start(config).unwrap();
    assert_eq!(b.usb2can().unwrap().read_register(0), Ok(0x02));
    send(&a, &[frame("123#")]);
    assert_eq!(receive(&b, 1), ["123#"]);
}

#[test]
fn an_adapter_that_warns_only_at_15_refuses_no_frame_on_a_slow_bus() {
    let ((a, b), frames) = (started(quirky, "?sim_timing=1&sim_latency_us=1000"), numbered(400));
    b.sim_fault(Fault::BusJam, 1).unwrap();
    send(&b, &frames);
    until(|| b.counter(Counter::Sent) > 15);
    b.sim_fault(Fault::BusJam, 0).unwrap();
    b.can().unwrap().flush(WAIT).unwrap();
    assert_eq!(receive(&a, frames.len()), shown(&frames));
    assert_eq!([Counter::Retries, Counter::Unexpected].map(|counter| b.counter(counter)), [0, 0]);
}

#[test]
fn an_unacknowledged_send_names_the_ack_slot_and_leaves_nothing_behind() {
    let (_a, b) = started(|options| simulated("usb2can", "usb2can", options), "");
    let (can, only) = (b.can().unwrap(), |id| [Filter::new(id, 0x7FF, false).unwrap()]);
    b.sim_fault(Fault::BusJam, 1).unwrap();
    send(&b, &[frame("123#")]);
    b.sim_fault(Fault::BusErrors, 128).unwrap();
    event(&b, EventKind::BusPassive);
    fails(can.flush(POLL), ErrorKind::Timeout, "in the ACK slot");
    fails(can.stop(), ErrorKind::NotSent, "in the ACK slot");
    can.set_filters(&only(0x100)).unwrap();
    can.start(500_000).unwrap();
    let status = can.status().unwrap();
    assert_eq!((status.state, status.transmit_errors), (BusState::Active, Some(0)));
    assert_eq!(b.usb2can().unwrap().read_register(2), Ok(0x04));
    can.set_filters(&only(0x200)).unwrap();
    can.flush(POLL).unwrap();
    can.stop().unwrap();
    assert!(b.selftest().iter().all(|check| check.verdict != benchbus::Verdict::Failed));
}

#[test]
fn the_stray_bytes_after_config_mode_are_no_loss() {
    let (a, b) = started(quirky, "");
    let junk = b.counter(Counter::JunkBytes);
    b.can().unwrap().start(500_000).unwrap();
    b.can().unwrap().stop().unwrap();
    b.can().unwrap().start(500_000).unwrap();
    send(&a, &[frame("123#")]);
    assert!(!read_frames(b.can().unwrap(), 1)[0].is_after_loss());
    assert_eq!((b.counter(Counter::Lost), b.counter(Counter::JunkBytes)), (0, junk));
}
