//! Where received frames go: to the application, and a copy to each protocol that wants one.

use crate::can::{Filter, Frame};
use crate::engine::{Counter, EventKind, Item, Session, Stream};
use parking_lot::Mutex;
use std::sync::Arc;

impl Item for Frame {
    const NAME: &str = "CAN frames";

    fn mark_loss(&mut self) {
        self.after_loss = true;
    }
}

/// A protocol's copy of the traffic.
pub(super) struct Tap {
    pub filters: Vec<Filter>,
    pub frames: Stream<Frame>,
}

#[derive(Default)]
pub(super) struct Table {
    pub filters: Arc<[Filter]>,
    pub taps: Vec<Arc<Tap>>,
    latest_us: u64,
}

pub(super) struct Routes {
    session: Session,
    pub frames: Stream<Frame>,
    pub table: Mutex<Table>,
}

impl Routes {
    pub fn new(session: &Session) -> Self {
        Self { session: session.clone(), frames: session.stream(), table: Mutex::default() }
    }

    pub fn deliver(&self, frames: &mut Vec<Frame>) {
        if frames.is_empty() {
            return;
        }
        let mut table = self.table.lock();
        table.latest_us = frames.iter_mut().fold(table.latest_us, |latest, frame| {
            frame.timestamp_us = latest.max(frame.timestamp_us);
            frame.timestamp_us
        });
        for tap in &table.taps {
            tap.frames
                .push(frames.iter().filter(|frame| Filter::any(&tap.filters, frame)).copied());
        }
        if !table.filters.is_empty() {
            frames.retain(|frame| Filter::any(&table.filters, frame));
        }
        self.frames.push_batch(frames, |count| self.session.count(Counter::Received, count));
        frames.clear();
    }

    pub fn mark_gap(&self) {
        self.frames.mark_gap();
        self.table.lock().taps.iter().for_each(|tap| tap.frames.mark_gap());
    }

    pub fn lost(&self, kind: EventKind, count: u64, text: &str) {
        self.mark_gap();
        self.session.count(Counter::Lost, count);
        self.session.report(kind, count, text);
    }
}
