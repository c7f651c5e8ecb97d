//! A CAN port as protocol clients see it.

use super::inbox::Tap;
use super::{CanPort, Port};
use crate::Result;
use crate::can::{Channel, Config, Filter, Frame, Subscription};
use crate::engine::Deadline;
use parking_lot::MutexGuard;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

impl CanPort {
    fn config_at(&self, bitrate: u32) -> Config {
        let config = self.0.inbox.outbox.lock().config;
        Config { bitrate, ..config.unwrap_or(Config::new(bitrate)) }
    }
}

impl Channel for CanPort {
    fn bitrate(&self) -> Option<u32> {
        self.0.inbox.outbox.lock().config.map(|config| config.bitrate)
    }

    fn check_bitrate(&self, bitrate: u32) -> Result<()> {
        self.0.named(self.0.driver.check(&self.config_at(bitrate)))
    }

    fn set_bitrate(&self, bitrate: u32) -> Result<()> {
        self.start(self.config_at(bitrate))
    }

    fn stop(&self) -> Result<()> {
        CanPort::stop(self)
    }

    fn send(&self, mut frames: &[Frame], timeout: Duration) -> Result<()> {
        let (port, deadline) = (&*self.0, Deadline::after(timeout));
        while !frames.is_empty() {
            let gate = port.enter()?;
            port.named(port.inbox.outbox.lock().check_can_send())?;
            frames = &frames[port.named(port.transmit(frames))?..];
            MutexGuard::unlock_fair(gate);
            if !frames.is_empty() && deadline.has_passed() {
                return Err(port.stuck());
            }
        }
        Ok(())
    }

    fn drain(&self, timeout: Duration) -> Result<()> {
        let deadline = Deadline::after(timeout);
        loop {
            let gate = self.0.enter()?;
            if self.0.is_drained()? {
                return Ok(());
            }
            MutexGuard::unlock_fair(gate);
            if deadline.has_passed() {
                return Err(self.0.stuck());
            }
        }
    }

    fn subscribe(&self, filters: &[Filter]) -> Result<Box<dyn Subscription>> {
        let (port, session) = (&self.0, &self.0.inbox.session);
        let tap =
            Arc::new(Tap { filters: filters.into(), frames: session.monitor(VecDeque::new()) });
        let subscriber = Subscriber { port: port.clone(), tap, outages: session.outages() };
        let _gate = port.enter()?;
        port.inbox.routes.lock().taps.push(subscriber.tap.clone());
        port.apply_filters()?;
        Ok(Box::new(subscriber))
    }
}

struct Subscriber {
    port: Arc<Port>,
    tap: Arc<Tap>,
    outages: u64,
}

impl Subscription for Subscriber {
    fn receive(&self, timeout: Duration) -> Result<Option<Frame>> {
        self.port.inbox.session.check_since(self.outages)?;
        self.tap.frames.wait(Deadline::after(timeout), VecDeque::pop_front)
    }

    fn clear(&self) {
        self.tap.frames.lock().clear();
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.port.inbox.routes.lock().taps.retain(|tap| !Arc::ptr_eq(tap, &self.tap));
    }
}
