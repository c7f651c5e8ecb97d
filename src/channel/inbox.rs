//! Where a driver puts what it learns from the bus.

use super::outbox::Outbox;
use crate::ErrorKind;
use crate::can::{BusState, Filter, Frame};
use crate::engine::{Counter, EventKind, Item, Monitor, Session, Stream};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;

/// How many frames wait for a protocol client before its oldest go.
const TAP_QUEUE: usize = 4096;

impl Item for Frame {
    const NAME: &str = "CAN frames";

    fn mark_loss(&mut self) {
        self.after_loss = true;
    }
}

/// A protocol client's copy of the traffic.
pub(super) struct Tap {
    pub filters: Vec<Filter>,
    pub frames: Monitor<VecDeque<Frame>>,
}

#[derive(Default)]
pub(super) struct Routes {
    pub filters: Vec<Filter>,
    pub taps: Vec<Arc<Tap>>,
    latest_us: u64,
}

impl Routes {
    /// What the hardware must pass: what the application wants, and what protocol clients do.
    pub fn wanted(&self) -> Vec<Filter> {
        if self.filters.is_empty() || self.taps.iter().any(|tap| tap.filters.is_empty()) {
            return Vec::new();
        }
        self.filters.iter().chain(self.taps.iter().flat_map(|tap| &tap.filters)).copied().collect()
    }
}

/// The receiving half of a `CanPort`. No method blocks, so a receive thread may call any.
pub(crate) struct Inbox {
    pub(super) session: Session,
    pub(super) stream: Stream<Frame>,
    pub(super) routes: Mutex<Routes>,
    pub(super) outbox: Monitor<Outbox>,
    pub(super) state: Mutex<BusState>,
}

impl Inbox {
    pub(crate) fn new(session: &Session) -> Arc<Self> {
        Arc::new(Self {
            session: session.clone(),
            stream: session.stream(),
            routes: Mutex::default(),
            outbox: session.monitor(Outbox::default()),
            state: Mutex::default(),
        })
    }

    /// Delivers received frames, which carry their timestamps, and empties `frames`.
    pub(crate) fn deliver(&self, frames: &mut Vec<Frame>) {
        if frames.is_empty() {
            return;
        }
        let mut routes = self.routes.lock();
        routes.latest_us = frames.iter_mut().fold(routes.latest_us, |latest, frame| {
            frame.timestamp_us = latest.max(frame.timestamp_us);
            frame.timestamp_us
        });
        for tap in &routes.taps {
            for frame in frames.iter().filter(|frame| Filter::any(&tap.filters, frame)) {
                tap.frames.update(|queue| {
                    if queue.len() >= TAP_QUEUE {
                        queue.pop_front();
                        queue[0].mark_loss();
                    }
                    queue.push_back(*frame);
                });
            }
        }
        if !routes.filters.is_empty() {
            frames.retain(|frame| Filter::any(&routes.filters, frame));
        }
        self.stream.push_batch(frames, |count| self.session.count(Counter::Received, count));
        frames.clear();
    }

    /// Frames were lost before the next one delivered; `count` is 1 if their number is unknown.
    /// Deliver the frames from before the loss first.
    pub(crate) fn lost(&self, kind: EventKind, count: u64, text: &str) {
        self.mark_gap();
        self.session.count(Counter::Lost, count);
        self.session.report(kind, count, text);
    }

    /// Marks the next frame, for a gap that is reported elsewhere, such as a lost link.
    pub(crate) fn mark_gap(&self) {
        self.stream.mark_gap();
    }

    /// The state last reported.
    pub(crate) fn state(&self) -> BusState {
        *self.state.lock()
    }

    /// Records the controller's state and raises an event if it changed. `detail` may be empty.
    pub(crate) fn set_state(&self, state: BusState, detail: &str) {
        let mut current = self.state.lock();
        let (kind, text) = match state {
            _ if *current == state || *current == BusState::Stopped => return,
            BusState::Stopped => return,
            BusState::Active => (EventKind::BusRecovered, "the CAN controller has recovered"),
            BusState::Warning => (EventKind::BusWarning, "the CAN controller sees many errors"),
            BusState::Passive => (EventKind::BusPassive, "the CAN controller is error passive"),
            BusState::BusOff => (EventKind::BusOff, "the CAN controller is bus-off"),
        };
        *current = state;
        let separator = if detail.is_empty() { "" } else { ": " };
        self.session.report(kind, 1, format!("{text}{separator}{detail}"));
        drop(current);
        if state == BusState::BusOff {
            self.mark_gap();
            self.session.count(Counter::BusErrors, 1);
            self.doubt("the controller went bus-off");
        }
    }

    /// Reports an error on the bus that leaves the state as it is.
    pub(crate) fn bus_error(&self, text: &str) {
        self.session.count(Counter::BusErrors, 1);
        self.session.report(EventKind::BusError, 1, text);
    }

    /// Frames that `transmit` took did not reach the bus. The next write, flush or close says so.
    pub(crate) fn not_sent(&self, count: u64, why: &str) {
        self.outbox.update(|outbox| outbox.fail(&self.session, count, why));
    }

    /// Frames that `transmit` took and `drain` has not confirmed, if any, may have been lost.
    pub(crate) fn doubt(&self, why: &str) {
        self.outbox.update(|outbox| outbox.fail(&self.session, 0, why));
    }

    /// Frames reach the bus in another order than they were written in.
    pub(crate) fn disorder(&self, why: &str) {
        let text = format!("frames reached the bus out of order: {why}");
        self.session.report(EventKind::NotSent, 1, text.clone());
        self.outbox.update(|outbox| outbox.record(self.session.error(ErrorKind::NotSent, text)));
    }

    /// Has the port's thread call `CanDriver::service` soon.
    pub(crate) fn request_service(&self) {
        self.outbox.update(|outbox| outbox.service_due = Some(std::time::Instant::now()));
    }
}
