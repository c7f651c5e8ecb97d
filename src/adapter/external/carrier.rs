//! The thread that runs the application's transmit and control callbacks, and what waits for it.
//!
//! It is not the handle's callback thread: a frame callback may wait for frames to be sent, and
//! closing must still send. No lock is held while a callback runs.

use crate::can::{Config, Frame};
use crate::channel::Inbox;
use crate::engine::{Deadline, Monitor, Role, Session, thread};
use crate::error::catch;
use crate::{Error, ErrorKind, Result};
use once_cell::sync::OnceCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

/// How soon a frame is offered again after "busy".
const RETRY: Duration = Duration::from_millis(1);

pub(super) type Handler<T> = Box<dyn FnMut(&T) -> Result<()> + Send>;

/// The place of one callback.
pub(super) struct Slot<T> {
    pub is_set: bool,
    /// Empty while it runs.
    handler: Option<Handler<T>>,
    /// Counts the changes of callback.
    generation: u64,
    running: Option<u64>,
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self { is_set: false, handler: None, generation: 0, running: None }
    }
}

type Pick<T> = fn(&mut State) -> &mut Slot<T>;

struct Request {
    config: Option<Config>,
    answer: Arc<OnceCell<Result<()>>>,
}

#[derive(Default)]
pub(super) struct State {
    pub transmit: Slot<Frame>,
    pub control: Slot<Option<Config>>,
    /// The frames that the application has not been offered yet, or was too busy for.
    pub frames: VecDeque<Frame>,
    /// Whether a frame is with the transmit callback, and is still wanted if that is busy.
    pub offering: bool,
    /// How many frames went with one that failed, and why. None is accepted until it is reported.
    pub failure: Option<(u64, Error)>,
    requests: VecDeque<Request>,
    /// Whether a thread that holds the port's gate waits for an answer.
    pub awaited: bool,
}

enum Work {
    Offer(Frame),
    Control(Request),
}

#[derive(Clone)]
pub(super) struct Carrier {
    pub session: Session,
    pub inbox: Arc<Inbox>,
    pub state: Monitor<State>,
    thread: thread::Id,
}

impl Carrier {
    pub fn start(session: &Session) -> Result<Self> {
        let (inbox, state) = (Inbox::new(session), session.monitor(State::default()));
        let carrier = Self { session: session.clone(), inbox, state, thread: 0 };
        let own = carrier.clone();
        let thread = session.spawn("external", move || {
            let _ = own.run();
            // A callback may own the very device that owns it.
            let take =
                |state: &mut State| (state.transmit.handler.take(), state.control.handler.take());
            Role::Caller.play(|| drop(own.state.update(take)));
        })?;
        Ok(Self { thread, ..carrier })
    }

    /// Whether the caller is one of the two callbacks.
    pub fn is_current(&self) -> bool {
        thread::current() == self.thread
    }

    /// Announces a wait for the callbacks; `None` if one of them is the caller or waits for it.
    pub fn wait_for(&self) -> Option<thread::Waiting> {
        thread::wait_for(self.thread)
    }

    /// Replaces a callback. On return the old one is not running, unless it waits for the caller.
    pub fn replace<T>(&self, pick: Pick<T>, mut handler: Option<Handler<T>>) -> Result<()> {
        let running = self.state.update(|state| {
            self.session.check()?;
            let slot = pick(state);
            (slot.is_set, slot.generation) = (handler.is_some(), slot.generation + 1);
            std::mem::swap(&mut slot.handler, &mut handler);
            Ok(slot.running)
        })?;
        if let Some(_waiting) = running.and_then(|_| self.wait_for()) {
            self.state.wait_regardless(|state| (pick(state).running != running).then_some(()));
        }
        Ok(())
    }

    /// Has the control callback run, and gives its answer unless waiting for that would never end.
    pub fn control(&self, config: Option<Config>) -> Result<()> {
        let (answer, waiting) = (Arc::new(OnceCell::new()), self.wait_for());
        self.state.update(|state| {
            state.requests.push_back(Request { config, answer: answer.clone() });
            state.awaited = waiting.is_some();
        });
        let Some(_waiting) = waiting else { return Ok(()) };
        let answered = self.state.wait(Deadline::NEVER, |_| answer.get().cloned());
        self.state.lock().awaited = false;
        answered?.unwrap_or(Ok(()))
    }

    fn run(&self) -> Result<()> {
        loop {
            let work = self.state.wait_while_open(Deadline::NEVER, |state| {
                state.requests.pop_front().map(Work::Control).or_else(|| {
                    let frame = state.transmit.is_set.then(|| state.frames.pop_front()).flatten();
                    state.offering = frame.is_some();
                    frame.map(Work::Offer)
                })
            })?;
            match work {
                Some(Work::Offer(frame)) => self.offer(frame)?,
                Some(Work::Control(Request { config, answer })) => {
                    let result = self.call(|state| &mut state.control, &config).unwrap_or(Ok(()));
                    self.state.update(|_| drop(answer.set(result)));
                }
                None => {}
            }
        }
    }

    fn offer(&self, frame: Frame) -> Result<()> {
        let result = self.call(|state| &mut state.transmit, &frame);
        let (mut again, mut failed) = (false, false);
        self.state.update(|state| match (std::mem::take(&mut state.offering), result) {
            (false, _) | (_, Some(Ok(()))) => {}
            (_, Some(Err(error))) if error.kind() != ErrorKind::Busy => {
                (state.failure, failed) = (Some((1 + state.frames.len() as u64, error)), true);
                state.frames.clear();
            }
            _ => {
                state.frames.push_front(frame);
                again = true;
            }
        });
        if failed {
            self.inbox.request_service();
        }
        if again {
            let is_asked = |state: &mut State| state.requests.front().map(drop);
            self.state.wait_while_open(Deadline::after(RETRY), is_asked)?;
        }
        Ok(())
    }

    /// Runs a callback, if there is one.
    fn call<T>(&self, pick: Pick<T>, argument: &T) -> Option<Result<()>> {
        let (mut handler, generation) = {
            let mut state = self.state.lock();
            let slot = pick(&mut state);
            let handler = slot.handler.take()?;
            slot.running = Some(slot.generation);
            (handler, slot.generation)
        };
        Role::Caller.play(|| {
            let result = catch(|| handler(argument));
            let mut state = self.state.lock();
            if pick(&mut state).generation == generation {
                pick(&mut state).handler = Some(handler);
            } else {
                parking_lot::MutexGuard::unlocked(&mut state, || drop(handler));
            }
            pick(&mut state).running = None;
            drop(state);
            self.state.notify();
            Some(result)
        })
    }
}
