//! The CAN channel when things fail half-way or threads compete, on every adapter where they can.

mod callbacks;
mod faults;
mod jobs;
mod writers;

use crate::external::bridged;
use crate::support::*;
use benchbus::Device;

/// A kind and its simulator's options.
type Kind = (&'static str, &'static str);

const USB2CAN: Kind = ("usb2can", "");
const USB2X: Kind = ("usb2x", "");
const SLCAN: Kind = ("slcan", "");
const SILENT_SLCAN: Kind = ("slcan", "&sim_ack=0&sim_buffer=28");
const EXTERNAL: Kind = ("external", "");
const SERIAL: [Kind; 5] = [USB2CAN, USB2X, ("usb2x", "&polled=1"), SLCAN, SILENT_SLCAN];

/// Opens an adapter on a simulated link. `options` is empty or starts with `&`.
fn adapter((kind, own): Kind, link: &str, options: &str) -> Device {
    match kind {
        "external" => bridged(&format!("slcan:{link}?queue=65536{options}"), "").0,
        _ => open(&format!("{kind}:{link}?queue=65536{own}{options}")),
    }
}

/// A reliable node at this rate.
fn witness(bus: &str, bitrate: u32) -> Device {
    let device = open(&format!("usb2can:{bus}"));
    device.can().unwrap().start(bitrate).unwrap();
    device
}

/// An adapter and a witness, running on a bus of their own.
fn watched(kind: Kind, options: &str) -> (Device, Device) {
    let bus = private_bus();
    let device = adapter(kind, &bus, options);
    device.can().unwrap().start(500_000).unwrap();
    (device, witness(&bus, 500_000))
}
