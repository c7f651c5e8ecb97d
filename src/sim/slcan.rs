//! An slcan adapter: a Lawicel CANUSB, or with `sim_ack=0` a CANable, which acknowledges nothing.

use super::{Context, Fault, Hearing, Model, Node};
use crate::adapter::slcan::wire::{
    self, BELL, CANABLE_S7, CR, MAX_LINE, RATES, REGISTER, flag, register,
};
use crate::can::{Frame, timing};
use std::time::Duration;

pub(crate) const MODEL: Model = Model {
    options: &["sim_ack", "sim_buffer"],
    has_can: true,
    build: |options, _| {
        let lawicel = options.number("sim_ack", 0..=1)? != Some(0);
        let capacity = options.number("sim_buffer", 1..=65_536)?.map(|frames| frames as usize);
        Ok(Box::new(Adapter { lawicel, capacity, stamps: false, volatile: Volatile::default() }))
    },
};

const CAPACITY: usize = 8;
/// Where wires take no time, a whole write arrives before the bus has had a turn.
const UNTIMED_CAPACITY: usize = 1024;
/// What `O` gives when no rate has been set, for tools that leave that to the adapter.
const DEFAULT_BITRATE: u32 = 500_000;
/// A frame that has waited this long is one that nobody acknowledges.
const STUCK_AFTER: Duration = Duration::from_millis(50);

struct Adapter {
    lawicel: bool,
    capacity: Option<usize>,
    stamps: bool,
    volatile: Volatile,
}

/// What a power cycle clears.
#[derive(Default)]
struct Volatile {
    line: Vec<u8>,
    bitrate: Option<u32>,
    open: bool,
    listen_only: bool,
    /// The status flags that reading clears.
    flags: u8,
    /// A CANable's error register.
    register: u8,
    errors: u32,
    refusals: u32,
    /// When the transmit buffer last moved or was empty.
    progress: Duration,
    stuck: bool,
}

impl Adapter {
    /// The reply without its CR, or `None` for a refusal.
    fn command(&mut self, line: &[u8], context: &mut Context) -> Option<String> {
        let (lawicel, volatile) = (self.lawicel, &mut self.volatile);
        if volatile.refusals > 0 && line != b"V" {
            volatile.refusals -= 1;
            return None;
        }
        match (line, volatile.open) {
            (b"", _) => {}
            (b"V", _) if lawicel => return Some("V1013".into()),
            (b"V", _) => return Some("simulated canable".into()),
            (b"C", true) => {
                volatile.open = false;
                context.abort_sending();
            }
            (b"O", false) => {
                volatile.open = true;
                volatile.listen_only &= !lawicel;
            }
            (b"S7", false) if !lawicel => volatile.bitrate = Some(CANABLE_S7),
            (&[b'S', digit @ b'0'..=b'8'], false) => {
                volatile.bitrate = Some(RATES[usize::from(digit - b'0')]);
            }
            ([b't' | b'T' | b'r' | b'R', ..], true) => return self.transmit(line, context),
            (b"M0" | b"M1", false) if !lawicel => volatile.listen_only = line == b"M1",
            _ if lawicel => return self.lawicel_command(line),
            _ => return None,
        }
        Some(String::new())
    }

    fn lawicel_command(&mut self, line: &[u8]) -> Option<String> {
        let volatile = &mut self.volatile;
        match (line, volatile.open) {
            (b"N", _) => return Some("NSIM1".into()),
            (b"F", true) => return Some(format!("F{:02X}", volatile.take_flags())),
            (b"L", false) => (volatile.open, volatile.listen_only) = (true, true),
            ([b's', digits @ ..], false) if digits.len() == 4 => {
                let [.., btr0, btr1] = wire::number(digits)?.to_be_bytes();
                volatile.bitrate = Some(timing::bitrate([btr0, btr1]));
            }
            (b"Z0" | b"Z1", false) => self.stamps = line == b"Z1",
            // Frames are always pushed, and the acceptance filter is always open.
            (b"X1", false) => {}
            ([b'M' | b'm', digits @ ..], false) if digits.len() == 8 => drop(wire::number(digits)?),
            _ => return None,
        }
        Some(String::new())
    }

    fn transmit(&mut self, line: &[u8], context: &mut Context) -> Option<String> {
        let (frame, []) = wire::take_frame(line).filter(|_| !self.volatile.listen_only)? else {
            return None;
        };
        let usual = if context.timed() { CAPACITY } else { UNTIMED_CAPACITY };
        if context.unsent() >= self.capacity.unwrap_or(usual) {
            self.volatile.flags |= flag::TRANSMIT_FULL;
            self.volatile.register |= register::TRANSMIT_FULL;
            return None;
        }
        context.send(frame);
        Some(if frame.is_extended() { "Z" } else { "z" }.into())
    }
}

impl Volatile {
    fn take_flags(&mut self) -> u8 {
        let level = match self.errors {
            _ if self.stuck => flag::WARNING | flag::PASSIVE | flag::BUS_ERROR,
            0..96 => 0,
            96..128 => flag::WARNING,
            _ => flag::WARNING | flag::PASSIVE,
        };
        std::mem::take(&mut self.flags) | level
    }
}

impl Node for Adapter {
    fn power_on(&mut self, _: &mut Context) {
        self.volatile = Volatile::default();
    }

    fn host_bytes(&mut self, bytes: &[u8], context: &mut Context) {
        if context.unsent() == 0 {
            self.volatile.progress = context.now();
        }
        let overdue = !context.timed() || context.now() - self.volatile.progress > STUCK_AFTER;
        self.volatile.stuck = context.unsent() > 0 && overdue;
        for &byte in bytes {
            match byte {
                CR => {
                    let line = std::mem::take(&mut self.volatile.line);
                    match self.command(&line, context) {
                        Some(reply) if self.lawicel || line == b"V" => {
                            context.tell_host(format!("{reply}\r").as_bytes());
                        }
                        None if self.lawicel => context.tell_host(&[BELL]),
                        None if line == b"E" => {
                            let reply = format!("{REGISTER}{:X}", self.volatile.register);
                            context.tell_host(reply.as_bytes());
                        }
                        _ => {}
                    }
                }
                b'\n' => {}
                _ if self.volatile.line.len() < MAX_LINE => self.volatile.line.push(byte),
                _ => {}
            }
        }
    }

    fn hearing(&self) -> Hearing {
        match self.volatile.open {
            true => Hearing::Rate(self.volatile.bitrate.unwrap_or(DEFAULT_BITRATE)),
            false => Hearing::Off,
        }
    }

    fn can_frame(&mut self, frame: &Frame, context: &mut Context) {
        let mut line = Vec::with_capacity(32);
        wire::put_frame(&mut line, frame);
        if self.stamps {
            line.extend(format!("{:04X}", context.now().as_millis() % 60_000).bytes());
        }
        line.push(CR);
        context.tell_host(&line);
    }

    fn can_sent(&mut self, context: &mut Context) {
        self.volatile.progress = context.now();
    }

    fn fault(&mut self, fault: Fault, value: u32, context: &mut Context) -> bool {
        match fault {
            // A CANable's processor is its USB device, so its restart is an unplug.
            Fault::Restart if self.lawicel => {
                self.volatile = Volatile::default();
                context.abort_sending();
            }
            Fault::Refuse => self.volatile.refusals = value,
            Fault::Overrun if self.lawicel => self.volatile.flags |= flag::OVERRUN,
            Fault::Overrun => self.volatile.register |= register::RECEIVE_OVERFLOW,
            Fault::BusErrors if self.lawicel => self.volatile.errors = value,
            _ => return false,
        }
        true
    }
}
