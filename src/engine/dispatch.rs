//! The thread on which a handle's callbacks run, one at a time.

use super::life::Life;
use super::thread::Thread;
use super::{Deadline, Monitor};
use crate::Result;
use std::sync::{Arc, Weak};

/// A stream, whatever it carries.
pub(super) trait Source: Send + Sync {
    /// Runs the callback on a few waiting items, and returns whether more wait.
    fn deliver(&self) -> bool;

    /// Marks the next item as following a loss.
    fn mark_gap(&self);

    /// Waits until no callback runs that has been replaced.
    fn await_replaced(&self);

    /// Drops the callback, which may own the very device that owns it.
    fn release(&self);
}

#[derive(Default)]
struct State {
    pending: bool,
    sources: Vec<Weak<dyn Source>>,
    thread: Option<Thread>,
}

#[derive(Clone)]
pub(super) struct Dispatcher {
    life: Arc<Life>,
    state: Monitor<State>,
}

impl Dispatcher {
    pub fn new(life: &Arc<Life>) -> Self {
        Self { life: life.clone(), state: Monitor::new(life, State::default()) }
    }

    /// Serves `source` from now on. The first one starts the thread.
    pub fn serve(&self, source: Weak<dyn Source>) -> Result<()> {
        let mut state = self.state.lock();
        self.life.check_open()?;
        state.sources.retain(|known| known.strong_count() > 0 && !known.ptr_eq(&source));
        state.sources.push(source);
        if state.thread.is_none() {
            let this = self.clone();
            state.thread = Some(Thread::spawn("callback", move || this.run())?);
        }
        Ok(())
    }

    /// The thread, if a callback was ever set. It ends once the handle is closing.
    pub fn thread(&self) -> Option<Thread> {
        self.state.lock().thread.clone()
    }

    pub fn notify(&self) {
        self.state.update(|state| state.pending = true);
    }

    fn run(&self) {
        let mut sources: Vec<Arc<dyn Source>> = Vec::new();
        let take = |state: &mut State, sources: &mut Vec<_>| {
            std::mem::take(&mut state.pending)
                .then(|| sources.extend(state.sources.iter().filter_map(Weak::upgrade)))
        };
        while self.state.wait_while_open(Deadline::NEVER, |state| take(state, &mut sources)).is_ok()
        {
            if sources.drain(..).fold(false, |more, source| source.deliver() | more) {
                self.state.lock().pending = true;
            }
        }
    }

    pub fn await_replaced(&self) {
        let sources = self.state.lock().sources.clone();
        sources.iter().filter_map(Weak::upgrade).for_each(|source| source.await_replaced());
    }

    /// Drops the callbacks, once the handle is closing. One that is running goes when it returns.
    pub fn release(&self) {
        let sources = std::mem::take(&mut self.state.lock().sources);
        sources.iter().filter_map(Weak::upgrade).for_each(|source| source.release());
    }
}
