//! Callbacks that wait for each other.

use super::*;
use crate::can::{numbered, send};
use benchbus::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex};

#[test]
fn a_control_callback_can_remove_a_frame_callback_that_flushes_during_a_stop() {
    let (device, (go, gone), (sender, flushed)) = (open("external:test"), channel(), channel());
    let (can, external) = (device.can().unwrap(), device.external().unwrap());
    can.start(500_000).unwrap();
    let (inside, own) = (Arc::new(AtomicBool::new(false)), can.clone());
    let flag = inside.clone();
    let flush = move |_: &_| {
        flag.store(true, SeqCst);
        gone.recv().unwrap();
        sender.send(own.flush(None)).unwrap();
        flag.store(false, SeqCst);
    };
    can.set_callback(flush).unwrap();
    external.feed(&numbered(1)).unwrap();
    until(|| inside.load(SeqCst));
    let own = can.clone();
    let remove = move |_| {
        go.send(()).unwrap();
        own.clear_callback().inspect(|()| assert!(!inside.load(SeqCst)))
    };
    external.set_control_callback(remove).unwrap();
    assert_eq!((can.stop(), flushed.try_recv()), (Ok(()), Ok(Ok(()))));
    device.close().unwrap();
}

#[test]
fn a_flush_that_would_close_a_cycle_fails_and_the_removal_waits() {
    let (device, (go, gone), (sender, flushed)) = (open("external:test"), channel(), channel());
    let (can, external) = (device.can().unwrap(), device.external().unwrap());
    can.start(500_000).unwrap();
    let (own, (entered, has_entered)) = (can.clone(), channel());
    let flush = move |_: &_| {
        entered.send(()).unwrap();
        let remover: std::path::PathBuf = gone.recv().unwrap();
        until_blocked(&remover);
        sender.send(own.flush(None)).unwrap();
    };
    can.set_callback(flush).unwrap();
    external.feed(&numbered(1)).unwrap();
    has_entered.recv_timeout(LIMIT).unwrap();
    let own = can.clone();
    let remove = move |_: &_| {
        go.send(this_thread()).unwrap();
        own.clear_callback()
    };
    external.set_transmit_callback(remove).unwrap();
    send(&device, &numbered(1));
    fails(flushed.recv_timeout(LIMIT).unwrap(), ErrorKind::State, "wait for itself");
    can.flush(WAIT).unwrap();
    device.close().unwrap();
}

#[test]
fn a_callback_that_closes_a_closing_handle_waits_for_that_handles_callbacks() {
    let (closing, other) = (open("external:closing"), open("external:other"));
    let (gate, (entered, has_entered), left) = (Arc::new(Mutex::new(())), channel(), channel());
    let (held, waited) = (gate.lock().unwrap(), gate.clone());
    let transmit = move |_: &_| {
        drop(waited.lock());
        left.0.send("a frame left").map_err(|_| benchbus::Error::new(ErrorKind::Io, ""))
    };
    let (own, order) = (closing.clone(), Mutex::new(left.1));
    let (sender, seen) = channel();
    let close_too = move |_: &_| {
        until(|| !own.is_connected());
        entered.send(this_thread()).unwrap();
        own.close().unwrap();
        sender.send(order.lock().unwrap().try_iter().count()).unwrap();
    };
    closing.external().unwrap().set_transmit_callback(transmit).unwrap();
    other.can().unwrap().set_callback(close_too).unwrap();
    [&closing, &other].iter().for_each(|device| device.can().unwrap().start(500_000).unwrap());
    send(&closing, &numbered(20));
    other.external().unwrap().feed(&numbered(1)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| closing.close().unwrap());
        let second = has_entered.recv_timeout(LIMIT).unwrap();
        until_blocked(&second);
        drop(held);
    });
    assert_eq!(seen.recv_timeout(LIMIT), Ok(20));
    other.close().unwrap();
}

#[test]
fn a_transmit_callback_that_closes_too_costs_the_first_close_no_frames() {
    let (device, (sender, left)) = (open("external:test"), channel());
    let own = device.clone();
    let transmit = move |frame: &_| {
        until(|| !own.is_connected());
        sender.send(*frame).unwrap();
        own.close()
    };
    device.external().unwrap().set_transmit_callback(transmit).unwrap();
    device.can().unwrap().start(500_000).unwrap();
    send(&device, &numbered(100));
    device.close().unwrap();
    assert_eq!(Vec::from_iter(left), numbered(100));
}

#[test]
fn a_control_callback_that_closes_is_told_of_the_frames_that_waited_for_it() {
    let (device, (sender, closed)) = (open("external:test"), channel());
    let own = device.clone();
    let control = move |_| {
        send(&own, &numbered(3));
        sender.send(own.close()).unwrap();
        Ok(())
    };
    device.external().unwrap().set_control_callback(control).unwrap();
    let _may_be_closed = device.can().unwrap().start(500_000);
    fails(closed.recv_timeout(LIMIT).unwrap(), ErrorKind::NotSent, "3 of the frames");
}
