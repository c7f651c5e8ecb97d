//! Carries out the state machine's actions on the driver, with no lock held.

use super::driver::{CanDriver, Direct};
use super::machine::{Action, Event, Generation, Outcome};
use super::shared::Shared;
use crate::Result;
use crate::can::Frame;
use crate::engine::Role;
use crate::error::catch;

pub(super) fn run(shared: &Shared, driver: &dyn CanDriver) -> Result<()> {
    loop {
        let (generation, action) = shared.next_action()?;
        // The machine asks for this on a link that callers may not use yet only to restore it.
        let restores = matches!(action, Action::Start(_)) && !shared.session.is_connected();
        let role = if restores { Role::Restorer } else { Role::Worker };
        let outcome = role.play(|| perform(shared, driver, action));
        shared.handle(Event::Done(generation, outcome));
    }
}

/// Sends on the caller's thread.
pub(super) fn transmit_now(
    shared: &Shared,
    driver: &dyn CanDriver,
    (generation, frames): (Generation, Vec<Frame>),
) {
    // The frames are the channel's by now, so they go even if another thread is closing it.
    let outcome = match Role::Worker.play(|| call(shared, || driver.transmit_now(&frames))) {
        Ok(Direct::Accepted(count)) => Outcome::Transmitted(Ok(count)),
        Ok(Direct::Written) => Outcome::Written,
        Err(error) => Outcome::Transmitted(Err(error)),
    };
    shared.handle(Event::Done(generation, outcome));
}

fn perform(shared: &Shared, driver: &dyn CanDriver, action: Action) -> Outcome {
    match action {
        Action::Start(setup) => Outcome::Configured(call(shared, || driver.start(&setup))),
        Action::Stop => Outcome::Configured(call(shared, || driver.stop())),
        Action::SetFilters(setup) => {
            Outcome::Configured(call(shared, || driver.set_filters(&setup)))
        }
        Action::Transmit(frames) => Outcome::Transmitted(call(shared, || driver.transmit(&frames))),
        Action::TransmitPeriodic(frames) => {
            let mut sent = 0;
            while sent < frames.len() {
                match call(shared, || driver.transmit(&frames[sent..])) {
                    Ok(count @ 1..) => sent += count,
                    Err(error) if sent == 0 => return Outcome::Transmitted(Err(error)),
                    _ => break,
                }
            }
            Outcome::Transmitted(Ok(sent))
        }
        Action::AwaitReceipt => match call(shared, || driver.await_receipt()) {
            Ok(()) => Outcome::ReceiptSeen,
            Err(error) => Outcome::Transmitted(Err(error)),
        },
        Action::Confirm => Outcome::Confirmed(call(shared, || driver.drain())),
        Action::Service => Outcome::Serviced(call(shared, || driver.service())),
        Action::Check => Outcome::Checked(call(shared, || driver.is_on_bus())),
    }
}

/// An error may end up inside another's message, so it does not name the device.
fn call<T>(shared: &Shared, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let result = catch(work).inspect_err(|error| log::debug!("{error}"));
    result.map_err(|error| error.without_place(shared.session.name()))
}
