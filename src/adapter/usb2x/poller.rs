//! The thread that polls SPI and RS-485 while somebody waits for them. Otherwise it sleeps.

use super::driver::Driver;
use super::sinks::Demand;
use super::types::Delivery;
use crate::Result;
use crate::engine::Deadline;
use std::time::Duration;

/// The pause after a poll that brought nothing.
pub(super) const INTERVAL: Duration = Duration::from_millis(1);
const AFTER_FAILURE: Duration = Duration::from_millis(100);

impl Driver {
    fn spi_is_awaited(&self, demand: &Demand) -> bool {
        (demand.spi_readers > 0 || demand.spi_callback || demand.spi_wait_object)
            && self.settings().spi_delivery() == Delivery::Polled
    }

    /// A late version may show a restart, and a periodic message should not wait for the next call.
    fn tidy(&self) -> Result<()> {
        let mut talk = self.talk()?;
        let unsettled = talk.exchange.unsettled.len();
        talk.tidy()?;
        if talk.exchange.unsettled.len() > unsettled { talk.prepare() } else { Ok(()) }
    }

    pub fn run_poller(&self) -> Result<()> {
        let (session, sinks) = (self.session(), &self.sinks);
        while let Some((late, spi, rs485)) =
            sinks.demand.wait_while_open(Deadline::NEVER, |now| {
                let late = std::mem::take(&mut now.late_response);
                let work = (late, self.spi_is_awaited(now), now.rs485_readers > 0);
                (work != (false, false, false) && session.is_connected()).then_some(work)
            })?
        {
            let mut pause = if spi || rs485 { INTERVAL } else { Duration::ZERO };
            if late && let Err(error) = self.tidy() {
                log::debug!("{error}");
            }
            match spi.then(|| self.poll_spi()) {
                Some(Ok(true)) => pause = Duration::ZERO,
                Some(Err(_)) => pause = AFTER_FAILURE,
                _ => {}
            }
            if rs485
                && sinks.rs485.lock().bytes.is_empty()
                && let Err(error) = self.poll_rs485()
            {
                sinks.rs485.update(|input| input.failure = Some(error));
                pause = AFTER_FAILURE;
            }
            sinks.demand.wait_while_open(Deadline::after(pause), |_| None::<()>)?;
        }
        Ok(())
    }
}
