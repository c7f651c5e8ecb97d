//! The external channel as the CAN port sees it: an adapter with a small transmit buffer.

use super::carrier::{Carrier, State};
use crate::can::{BusState, Config, Filter, Frame};
use crate::channel::{CanDriver, SLICE, check_classic, refuse_polled};
use crate::engine::Deadline;
use crate::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use std::time::Duration;

/// How many frames wait for the application. A protocol's frames queue behind these.
pub(super) const BUFFER: usize = 32;

/// What the application has been told, and has told.
#[derive(Clone, Copy, Default)]
pub(super) struct Bus {
    /// `None` while stopped.
    pub bitrate: Option<u32>,
    pub errors: Option<[u8; 2]>,
}

pub(super) struct Driver {
    pub carrier: Carrier,
    pub bus: Mutex<Bus>,
}

impl Driver {
    /// Passes a failure of the transmit callback on. This is done under the port's gate, so that no
    /// frame that is on its way here overtakes the lost ones.
    fn report_failure(&self) {
        let failure = self.carrier.state.lock().failure.take();
        if let Some((count, error)) = failure {
            self.carrier.inbox.not_sent(count, &error.to_string());
        }
    }
}

fn from_callback(what: &str) -> Error {
    let message = format!("a transmit or control callback cannot {what}: it would wait for itself");
    Error::new(ErrorKind::State, message)
}

impl CanDriver for Driver {
    fn check(&self, config: &Config) -> Result<()> {
        refuse_polled(config).and(check_classic(config))?;
        let running = self.bus.lock().bitrate;
        match running {
            _ if self.in_callback() => Err(from_callback("start its channel")),
            Some(rate) if rate != config.bitrate && !self.carrier.state.lock().control.is_set => {
                let message = format!(
                    "the channel runs at {rate} bit/s, and needs a control callback to change to {}",
                    config.bitrate
                );
                Err(Error::new(ErrorKind::Unsupported, message))
            }
            _ => Ok(()),
        }
    }

    fn start(&self, config: &Config, _filters: &[Filter]) -> Result<()> {
        *self.bus.lock() = Bus { bitrate: Some(config.bitrate), errors: None };
        self.carrier.control(Some(*config)).inspect_err(|_| {
            // If closing cut the wait short, the callback may yet succeed, and must be told to stop.
            if self.carrier.session.check().is_ok() {
                self.bus.lock().bitrate = None;
            }
        })
    }

    fn stop(&self) -> Result<()> {
        self.report_failure();
        self.carrier.state.update(|state| {
            state.frames.clear();
            state.offering = false;
        });
        let stopped = self.carrier.control(None);
        self.bus.lock().bitrate = None;
        stopped
    }

    fn transmit(&self, frames: &[Frame]) -> Result<usize> {
        let count = self.carrier.state.wait(Deadline::after(SLICE), |state| {
            let room = BUFFER.saturating_sub(state.frames.len());
            let count = if state.failure.is_some() { 0 } else { room.min(frames.len()) };
            // Waiting for half the buffer saves waking for every frame.
            (state.failure.is_some() || count >= frames.len().min(BUFFER / 2)).then(|| {
                state.frames.extend(&frames[..count]);
                count
            })
        })?;
        match count {
            Some(0) => self.report_failure(),
            _ => self.carrier.state.notify(),
        }
        Ok(count.unwrap_or(0))
    }

    fn drain(&self) -> Result<bool> {
        let _waiting =
            self.carrier.wait_for().ok_or_else(|| from_callback("wait for frames to leave"))?;
        let is_empty =
            |state: &mut State| (state.frames.is_empty() && !state.offering).then_some(());
        let drained = self.carrier.state.wait(Deadline::after(SLICE), is_empty)?;
        self.report_failure();
        Ok(drained.is_some())
    }

    fn bus_state(&self) -> Result<(BusState, Option<[u8; 2]>)> {
        Ok((self.carrier.inbox.state(), self.bus.lock().errors))
    }

    fn service(&self) -> Result<Option<Duration>> {
        self.report_failure();
        Ok(None)
    }

    fn in_callback(&self) -> bool {
        self.carrier.is_current()
    }

    fn waits_for_caller(&self) -> bool {
        self.in_callback() && self.carrier.state.lock().awaited
    }
}
