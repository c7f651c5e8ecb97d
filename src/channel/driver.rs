//! What an adapter must do to have a CAN channel.

use crate::can::{BusState, Config, Filter, Frame};
use crate::{Error, ErrorKind, Result};
use std::time::Duration;

/// How long `transmit` and `drain` may wait for the bus.
pub(crate) const SLICE: Duration = Duration::from_millis(50);

/// An adapter's side of a `CanPort`. The port never runs two of `start`, `stop`, `set_filters`,
/// `transmit`, `drain` and `service` at once, and calls all but `start` only while started.
pub(crate) trait CanDriver: Send + Sync {
    /// Fails if the adapter cannot work this way. Sends nothing.
    fn check(&self, config: &Config) -> Result<()>;

    /// Joins the bus. The hardware must pass all that `filters` pass, and may pass more; an empty
    /// list passes everything. It is also called after a reconnect, with no `stop` before it.
    fn start(&self, config: &Config, filters: &[Filter]) -> Result<()>;

    /// Leaves the bus.
    fn stop(&self) -> Result<()>;

    /// Makes the hardware pass all that `filters` pass, while running.
    fn set_filters(&self, _filters: &[Filter]) -> Result<()> {
        Ok(())
    }

    /// Hands over the first frames, in order, and returns how many. With no room it waits for up
    /// to `SLICE` and may return 0. After an error none of `frames` counts as sent.
    fn transmit(&self, frames: &[Frame]) -> Result<usize>;

    /// Whether all that was handed over has left, as far as the adapter can tell. If not, it has
    /// waited for a moment, at most `SLICE`.
    fn drain(&self) -> Result<bool>;

    /// The state now, with the transmit and receive error counters if the adapter has them.
    fn bus_state(&self) -> Result<(BusState, Option<[u8; 2]>)>;

    /// Upkeep on the port's thread, such as polling. It runs after `start` and
    /// `Inbox::request_service`, and again after the time that it returns.
    fn service(&self) -> Result<Option<Duration>> {
        Ok(None)
    }

    /// Whether the calling thread is in application code that the driver needs in order to send.
    fn in_callback(&self) -> bool {
        false
    }

    /// Whether a `start` or `stop` that is under way waits for the calling thread.
    fn waits_for_caller(&self) -> bool {
        false
    }
}

/// The `check` of an adapter whose rates are not known here.
pub(crate) fn check_classic(config: &Config) -> Result<()> {
    match config.bitrate {
        1..=1_000_000 => Ok(()),
        rate => Err(Error::argument(format!("classic CAN runs at 1 to 1000000 bit/s, not {rate}"))),
    }
}

/// The `check` of an adapter that has no polled mode.
pub(crate) fn refuse_polled(config: &Config) -> Result<()> {
    match config.polled {
        true => Err(Error::new(ErrorKind::Unsupported, "only a USB-2-X has a polled mode")),
        false => Ok(()),
    }
}
