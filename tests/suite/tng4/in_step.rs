//! A reply belongs to its request, and an output that nobody may have heard is reported.

use super::wire::{PLAIN, streaming};
use crate::support::sweep::*;
use crate::support::{event, fails, open, until};
use benchbus::sim::Fault;
use benchbus::{Counter, ErrorKind, EventKind};

#[test]
fn a_transfer_waits_for_proof_that_an_earlier_reply_is_past() {
    let (device, mut peer) = streaming(PLAIN, "&timeout_ms=1500");
    let transfer = || device.tng4().unwrap().spi_transfer(0, &[9]);
    fails(peer.during(&[("A5 08 53 81 09", "")], transfer), ErrorKind::Timeout, "may have taken");
    let samples = PLAIN.repeat(20);
    fails(peer.during(&[("5A 08 53 87 00", &samples)], transfer), ErrorKind::Timeout, "not sent");
    let [late, own] = ["FF 81 01 87 00", "FF 87 00 FF 81 02"].map(|end| format!("{end} {samples}"));
    let read = peer.during(&[("A5 08 53 87 00", &late), ("5A 08 53 81 09", &own)], transfer);
    assert_eq!((read, device.counter(Counter::Lost)), (Ok(vec![2]), 0));
}

#[test]
fn a_transfer_with_another_flag_byte_needs_no_marker_and_is_a_proof_itself() {
    let (device, mut peer) = streaming(PLAIN, "&timeout_ms=1500");
    let tng4 = device.tng4().unwrap();
    peer.during(&[("A5 08 53 81 09", "")], || tng4.spi_transfer(0, &[9])).unwrap_err();
    let [other, own] = ["FF 91 05", "FF 81 02"].map(|end| format!("{end} {PLAIN}"));
    let script = [("5A 08 53 91 09", &*other), ("A5 08 53 81 09", &own)];
    let reads = peer.during(&script, || [1, 0].map(|line| tng4.spi_transfer(line, &[9]).unwrap()));
    assert_eq!(reads, [[5], [2]]);
}

#[test]
fn a_reply_that_is_several_timeouts_late_is_not_the_next_transfer_s() {
    let device = open("tng4:sim?timeout_ms=1000");
    let tng4 = device.tng4().unwrap();
    order(&device, &[late(1, 2600), late(2, 300)]);
    let mut byte = 0u8;
    until(|| {
        byte += 1;
        tng4.spi_transfer(1, &[byte]).map(|read| assert_eq!(read, [byte])).is_ok()
    });
}

#[test]
fn an_output_to_a_silent_device_fails_the_flush_or_the_close() {
    let device = open("tng4:sim?silence_ms=100");
    let tng4 = device.tng4().unwrap();
    device.sim_fault(Fault::Silence, 1).unwrap();
    // The device may be silent already, though that is not known yet.
    tng4.set_dac(1, 7).unwrap();
    event(&device, EventKind::Silent);
    until(|| tng4.latest().is_err());
    tng4.set_dac(1, 8).unwrap();
    fails(tng4.flush(), ErrorKind::NotSent, "may not have been set");
    tng4.flush().unwrap();
    tng4.set_dac(1, 9).unwrap();
    fails(device.close(), ErrorKind::NotSent, "may not have been set");
}

#[test]
fn an_odd_run_of_packets_ends_with_an_empty_one() {
    for (count, wire) in [(1, "A51041005A00"), (2, "A51041005A104100")] {
        let (device, mut peer) = streaming(PLAIN, "");
        (0..count).for_each(|_| device.tng4().unwrap().set_dac(1, 0).unwrap());
        device.close().unwrap();
        assert_eq!(peer.rest(), wire);
    }
}

#[test]
fn no_pair_of_faults_gives_another_transfer_s_bytes() {
    let mut cases = pairs(&singles(4, 4, &[40, 100, 180, 270]));
    cases.retain(|case| !is_a_late_double(case));
    sweep(&cases, |case| {
        let Ok(device) = benchbus::open("tng4:sim?timeout_ms=70") else { return Ok(0) };
        order(&device, case);
        let transfer = |(length, byte)| {
            let (data, tng4) = (vec![byte; length], device.tng4().unwrap());
            judge("a transfer", tng4.spi_transfer(1, &data), |read| *read == data)
        };
        [1, 1, 12, 12, 12, 1, 1].into_iter().zip(0..).map(transfer).sum()
    });
}
