//! The thread that feeds the adapter, and waiting for it to finish.

use super::Port;
use super::outbox::Outbox;
use crate::can::Frame;
use crate::engine::{Call, Counter, Deadline, EventKind};
use crate::error::catch;
use crate::{ErrorKind, Result};
use parking_lot::MutexGuard;
use std::time::{Duration, Instant};

const BATCH: usize = 256;
/// How long after a write the adapter is asked whether the frames have left. Without this, a
/// bus-off or an unplug hours later would cast doubt on them.
const CONFIRM_AFTER: Duration = Duration::from_millis(100);
const SERVICE_RETRY: Duration = Duration::from_millis(250);
/// Stopping waits for queued frames while they keep moving, within these limits.
const STALL: Duration = Duration::from_secs(2);
const DRAIN_LIMIT: Duration = Duration::from_secs(30);
const STUCK: &str = "the bus takes no frames; check the wiring, the termination and the bit rate, \
                     and that another node is there to acknowledge";

impl Outbox {
    fn next_due(&self) -> Option<Instant> {
        let due = [self.periodic.next_due(), self.confirm_due, self.service_due];
        due.into_iter().flatten().min()
    }
}

impl Port {
    pub(super) fn run_sender(&self) -> Result<()> {
        let (session, outbox) = (&self.inbox.session, &self.inbox.outbox);
        let mut batch = Vec::new();
        let mut due = None;
        loop {
            outbox.wait_while_open(Deadline::at(due), |outbox| {
                if outbox.outages != session.outages() {
                    outbox.outages = session.outages();
                    outbox.fail(session, 0, "the device was disconnected");
                }
                let running = outbox.config.is_some() && session.is_connected();
                let next = outbox.next_due().filter(|_| running);
                let changed = std::mem::replace(&mut due, next) != next;
                (changed || running && !outbox.queue.is_empty()).then_some(())
            })?;
            if session.is_connected() {
                let gate = self.gate.lock();
                if outbox.lock().config.is_some() {
                    self.send_periodic(&mut batch);
                    self.send_queued(&mut batch);
                    self.upkeep();
                }
                MutexGuard::unlock_fair(gate);
            }
        }
    }

    /// Hands frames to the driver. The caller holds the gate.
    pub(super) fn transmit(&self, frames: &[Frame]) -> Result<usize> {
        self.inbox.outbox.lock().in_adapter = true;
        let count = self.driver.transmit(frames)?;
        self.inbox.session.count(Counter::Sent, count as u64);
        Ok(count)
    }

    /// Asks the driver whether it is empty. The caller holds the gate.
    pub(super) fn is_drained(&self) -> Result<bool> {
        let in_adapter = self.inbox.outbox.lock().in_adapter;
        let drained = !in_adapter || self.driver.drain()?;
        if drained {
            self.inbox.outbox.update(|outbox| {
                (outbox.confirmed, outbox.confirm_due) = (outbox.taken, None);
                outbox.in_adapter = false;
            });
        }
        Ok(drained)
    }

    fn send_periodic(&self, batch: &mut Vec<Frame>) {
        batch.clear();
        let missed = self.inbox.outbox.lock().periodic.take_due(Instant::now(), batch);
        let mut rest = &batch[..];
        while !rest.is_empty() {
            match self.transmit(rest) {
                Ok(count @ 1..) => rest = &rest[count..],
                _ => break,
            }
        }
        let (session, missed) = (&self.inbox.session, missed + rest.len() as u64);
        if missed > 0 {
            session.count(Counter::NotSent, missed);
            let text = "periodic frames missed their turn: the bus or this computer was too busy";
            session.report(EventKind::NotSent, missed, text);
        }
    }

    fn send_queued(&self, batch: &mut Vec<Frame>) {
        let (session, outbox) = (&self.inbox.session, &self.inbox.outbox);
        batch.clear();
        {
            let mut outbox = outbox.lock();
            batch.extend(outbox.queue.iter().take(BATCH));
            outbox.handing_over = !batch.is_empty();
        }
        if batch.is_empty() {
            return;
        }
        let result = catch(|| self.transmit(batch).map(|count| count.min(batch.len())));
        outbox.update(|outbox| {
            match result {
                Ok(count) => {
                    outbox.queue.drain(..count);
                    outbox.taken += count as u64;
                    outbox.confirm_due = Some(Instant::now() + CONFIRM_AFTER);
                }
                Err(error) => {
                    // With no answer, the first frame may have been sent all the same.
                    if error.kind() == ErrorKind::Timeout && outbox.queue.pop_front().is_some() {
                        outbox.taken += 1;
                    }
                    let (why, name) = (error.to_string(), format!("{}: ", session.name()));
                    outbox.fail(session, 0, why.trim_start_matches(&name));
                }
            }
            outbox.handing_over = false;
            if let Some((lost, why)) = outbox.doom.take() {
                outbox.fail(session, lost, &why);
            }
        });
    }

    fn upkeep(&self) {
        let (outbox, now) = (&self.inbox.outbox, Instant::now());
        if outbox.lock().confirm_due.take_if(|due| *due <= now).is_some()
            && !self.is_drained().unwrap_or(false)
        {
            outbox.lock().confirm_due = Some(Instant::now() + 5 * CONFIRM_AFTER);
        }
        if outbox.lock().service_due.take_if(|due| *due <= now).is_some() {
            let again = self.driver.service().unwrap_or_else(|error| {
                log::debug!("{error}");
                Some(SERVICE_RETRY)
            });
            let mut outbox = outbox.lock();
            outbox.service_due = outbox.service_due.or(again.map(|time| Instant::now() + time));
        }
    }

    /// Waits until the frames written so far have left the adapter, or were given up on.
    pub(super) fn settle(&self, call: Call, deadline: Deadline) -> Result<bool> {
        if self.driver.in_callback() {
            let message = "a transmit or control callback cannot flush: it would wait for itself";
            return Err(self.inbox.session.error(ErrorKind::State, message));
        }
        let outbox = &self.inbox.outbox;
        let (purges, goal) = outbox.update(|now| (now.purges, now.taken + now.queue.len() as u64));
        let reached = |now: &Outbox, count: u64| now.purges != purges || count >= goal;
        let taken = |now: &mut Outbox| reached(now, now.taken).then_some(());
        if outbox.wait_within(call, deadline, taken)?.is_none() {
            return Ok(false);
        }
        loop {
            let gate = self.enter()?;
            let confirmed = outbox.update(|now| reached(now, now.confirmed));
            if confirmed || self.is_drained()? {
                return Ok(true);
            }
            MutexGuard::unlock_fair(gate);
            let confirmed = |now: &mut Outbox| reached(now, now.confirmed).then_some(());
            outbox.wait_within(call, Deadline::after(Duration::from_micros(200)), confirmed)?;
            if deadline.has_passed() {
                return Ok(false);
            }
        }
    }

    /// Waits, for a bounded time, until the adapter is empty; what is left then is given up on.
    /// It fails only if another thread closes the handle, which then does the same.
    pub(super) fn finish_sending(&self) -> Result<()> {
        let (session, outbox) = (&self.inbox.session, &self.inbox.outbox);
        let limit = Deadline::after(DRAIN_LIMIT);
        // An interrupt that is meant for a reader must not cost a stopping channel its frames.
        let call = session.call();
        let call = if session.is_closing() { call } else { call.uninterruptible() };
        let why = loop {
            if self.driver.in_callback() {
                break "the channel was stopped from its own callback".to_owned();
            }
            let taken = outbox.lock().taken;
            match self.settle(call, Deadline::after(STALL)) {
                Ok(true) => break "the channel was stopped".to_owned(),
                Ok(false) if outbox.lock().taken > taken && !limit.has_passed() => {}
                Ok(false) => break STUCK.to_owned(),
                Err(error) if error.kind() == ErrorKind::Disconnected => {
                    break "the device was disconnected".to_owned();
                }
                Err(error) if error.kind() == ErrorKind::Closed => return Err(error),
                Err(error) => break error.to_string(),
            }
        };
        outbox.update(|outbox| outbox.fail(session, 0, &why));
        outbox.wait_regardless(|outbox| outbox.doom.is_none().then_some(()));
        Ok(())
    }

    pub(super) fn stuck(&self) -> crate::Error {
        self.inbox.session.error(ErrorKind::Timeout, format!("frames are still waiting: {STUCK}"))
    }
}
