//! Finding a device again after an unplug, whatever connects it.

use super::{Counter, Deadline, EventKind, Role, Session};
use crate::Result;
use crate::error::catch;
use std::time::Duration;

const RETRY: Duration = Duration::from_millis(250);

/// A way to a device that can be opened again: a byte link, or a vendor's library.
pub(crate) trait Reconnect: Send + 'static {
    type Connection;

    /// Lets go of the connection in use, if there is one.
    fn disconnect(&mut self);

    fn connect(&mut self) -> Result<Self::Connection>;

    /// Starts to use a new connection.
    fn adopt(&mut self, connection: Self::Connection);
}

impl Session {
    /// With the option `reconnect`, connects again after each loss of the link and restores the
    /// device. That has a thread of its own, because restoring needs the others.
    pub(crate) fn keep_connected(&self, mut way: impl Reconnect) -> Result<()> {
        if self.reconnects() {
            let session = self.clone();
            self.spawn("reconnect", move || drop(session.reconnect(&mut way)))?;
        }
        Ok(())
    }

    fn reconnect(&self, way: &mut impl Reconnect) -> Result<()> {
        let alarm = self.monitor(());
        loop {
            alarm.wait_while_open(Deadline::NEVER, |()| (!self.is_connected()).then_some(()))?;
            way.disconnect();
            alarm.wait_while_open(Deadline::after(RETRY), |()| None::<()>)?;
            let restored = way.connect().and_then(|connection| {
                self.life.link_found();
                way.adopt(connection);
                self.restore().inspect_err(|error| self.link_lost(&error.to_string()))
            });
            if let Err(error) = restored {
                log::debug!("{}: not back yet: {error}", self.name());
            }
        }
    }

    /// Restores the device over its new link, and lets callers back in.
    fn restore(&self) -> Result<()> {
        let restore = self.restorer().ok_or_else(|| self.disconnected())?;
        Role::Restorer.play(|| catch(|| restore()))?;
        if self.life.link_restored() {
            self.count(Counter::Reconnects, 1);
            self.report(EventKind::Reconnected, 1, "the device is back, with its settings");
        }
        Ok(())
    }
}
