//! The frames that wait to be sent, and what is known of those that went.

use super::periodic::Schedule;
use crate::can::{Config, Frame};
use crate::engine::{Counter, EventKind, Session};
use crate::{Error, ErrorKind, Result};
use std::collections::VecDeque;
use std::time::Instant;

/// How many frames `write` accepts ahead of the adapter.
pub(super) const CAPACITY: usize = 1024;

#[derive(Default)]
pub(super) struct Outbox {
    /// `None` while stopped.
    pub config: Option<Config>,
    /// Frames stay here until the adapter has taken them.
    pub queue: VecDeque<Frame>,
    /// Counts the times that the queue was thrown away.
    pub purges: u64,
    /// How many of the application's frames the adapter has taken, and how many are known to have left it.
    pub taken: u64,
    pub confirmed: u64,
    /// When to ask the adapter whether they have left.
    pub confirm_due: Option<Instant>,
    /// Whether the adapter was given anything, by anyone, since it was last seen empty.
    pub in_adapter: bool,
    pub service_due: Option<Instant>,
    pub periodic: Schedule,
    /// The count of outages when the channel was last started.
    pub outages: u64,
    /// Whether the head of the queue is being handed to the adapter right now.
    pub handing_over: bool,
    /// A `fail` that waits until it is known how many of those the adapter took.
    pub doom: Option<(u64, String)>,
    failure: Option<Error>,
}

impl Outbox {
    /// Gives up on every frame that is not known to have left, so that none overtakes a lost one.
    /// `lost` more frames are known to be gone from the adapter.
    pub fn fail(&mut self, session: &Session, lost: u64, why: &str) {
        if self.handing_over {
            self.doom.get_or_insert_with(|| (0, why.to_owned())).0 += lost;
            return;
        }
        let (unsent, unsure) = (lost + self.queue.len() as u64, self.taken > self.confirmed);
        self.queue.clear();
        self.purges += 1;
        (self.confirmed, self.confirm_due) = (self.taken, None);
        let what = match (unsent, unsure) {
            (0, false) => return,
            (0, true) => "the last frames written may not have reached the bus".to_owned(),
            (_, false) => format!("{unsent} of the frames written did not reach the bus"),
            (_, true) => format!(
                "{unsent} of the frames written did not reach the bus, and the last before them may not have"
            ),
        };
        session.count(Counter::NotSent, unsent.max(1));
        session.report(EventKind::NotSent, unsent.max(1), format!("frames were not sent: {why}"));
        self.record(session.error(ErrorKind::NotSent, format!("{what}: {why}")));
    }

    /// Keeps the first failure for the next write, flush or close.
    pub fn record(&mut self, failure: Error) {
        self.failure.get_or_insert(failure);
    }

    /// Reports, once, that frames were not sent.
    pub fn take_failure(&mut self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    pub fn started(&self) -> Result<Config> {
        self.config.ok_or_else(|| {
            Error::new(ErrorKind::State, "CAN is not started; start it with a bit rate first")
        })
    }

    pub fn check_can_send(&self) -> Result<()> {
        match self.started()?.listen_only {
            true => {
                Err(Error::new(ErrorKind::State, "CAN was started listen-only, so it cannot send"))
            }
            false => Ok(()),
        }
    }
}
