//! CAN, the same for every adapter: queues, filters, periodic frames and state, over a `CanDriver`.

mod channel;
mod driver;
mod embedded;
mod inbox;
mod outbox;
mod periodic;
mod sender;

pub(crate) use driver::{CanDriver, SLICE, check_classic, refuse_polled};
pub(crate) use inbox::Inbox;
pub use periodic::PeriodicId;

use crate::can::{BusState, Config, Filter, Frame, Status};
use crate::engine::{Call, Deadline, Stream};
use crate::{Error, ErrorKind, Result};
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::time::{Duration, Instant};

const MAX_FILTERS: usize = 1024;
/// How long stopping waits for a protocol's or a periodic frame, which nobody was promised.
const LAST_FRAMES: Duration = Duration::from_millis(200);

struct Port {
    inbox: Arc<Inbox>,
    driver: Arc<dyn CanDriver>,
    /// Held around each call of the driver that sends or changes anything.
    gate: Mutex<()>,
}

/// A device's CAN channel. Clones share it. A timeout of `None` waits for ever.
#[derive(Clone)]
pub struct CanPort(Arc<Port>);

impl CanPort {
    pub(crate) fn new(inbox: Arc<Inbox>, driver: Arc<dyn CanDriver>) -> Result<Self> {
        let port = Arc::new(Port { inbox, driver, gate: Mutex::new(()) });
        let own = port.clone();
        port.inbox.session.spawn("send", move || drop(own.run_sender()))?;
        Ok(Self(port))
    }

    /// Joins the bus, given a bit rate or a [`Config`]. A running channel first sends what it has
    /// queued, and keeps its filters and periodic frames.
    pub fn start(&self, config: impl Into<Config>) -> Result<()> {
        let (port, config) = (&*self.0, config.into());
        port.inbox.session.check()?;
        port.named(port.driver.check(&config))?;
        match port.inbox.outbox.update(|outbox| outbox.config) {
            Some(running) if running == config && port.inbox.state() != BusState::BusOff => {
                return Ok(());
            }
            Some(_) => port.finish_sending()?,
            None => {}
        }
        let _gate = port.enter()?;
        port.leave_bus()?;
        port.join_bus(config)
    }

    /// Sends what is queued, ends the periodic frames and leaves the bus. Received frames can
    /// still be read.
    pub fn stop(&self) -> Result<()> {
        let port = &*self.0;
        port.inbox.outbox.lock().periodic.clear();
        port.finish_sending()?;
        let (_gate, left) = match port.enter() {
            Ok(gate) => (Some(gate), port.leave_bus()),
            Err(error) if error.kind() == ErrorKind::Closed => return Err(error),
            Err(error) => (None, Err(error)),
        };
        port.inbox.outbox.update(|outbox| {
            outbox.config = None;
            outbox.periodic.clear();
            outbox.take_failure().and(left)
        })
    }

    /// Queues frames in order, and returns how many there was room for within `timeout`. If
    /// frames of an earlier write did not reach the bus, it fails with `NotSent` and queues nothing.
    pub fn write(&self, frames: &[Frame], timeout: Option<Duration>) -> Result<usize> {
        let mut written = 0;
        match self.write_counting(frames, &mut written, self.call(), Deadline::after(timeout)) {
            Err(error) if error.kind() != ErrorKind::Timeout || written == 0 => Err(error),
            _ => Ok(written),
        }
    }

    /// Begins a call that may wait more than once.
    pub(crate) fn call(&self) -> Call {
        self.0.inbox.session.call()
    }

    /// Queues every frame or fails, adding to `written` as it goes.
    pub(crate) fn write_counting(
        &self,
        mut frames: &[Frame],
        written: &mut usize,
        call: Call,
        deadline: Deadline,
    ) -> Result<()> {
        let (port, outbox) = (&*self.0, &self.0.inbox.outbox);
        let (session, outages) = (&port.inbox.session, call.outages);
        // Only the callback's return can make room.
        let deadline =
            if port.driver.in_callback() { Deadline::after(Duration::ZERO) } else { deadline };
        loop {
            let queued = outbox.wait_within(call, deadline, |outbox| {
                let allowed = session.check_since(outages).and_then(|()| outbox.take_failure());
                if let Err(error) = allowed.and_then(|()| outbox.check_can_send()) {
                    return Some(Err(error));
                }
                if outbox.doom.is_some() {
                    return None;
                }
                // A blocked writer waits for half the queue, so as not to wake for every frame.
                let room = outbox::CAPACITY - outbox.queue.len();
                let enough = room >= frames.len().min(outbox::CAPACITY / 2);
                (enough || room > 0 && deadline.has_passed()).then(|| {
                    outbox.queue.extend(frames.iter().take(room));
                    Ok(room.min(frames.len()))
                })
            })?;
            let full = || session.error(ErrorKind::Timeout, "the transmit queue is full");
            let count = port.named(queued.ok_or_else(full)?)?;
            outbox.notify();
            *written += count;
            frames = &frames[count..];
            if frames.is_empty() {
                return Ok(());
            }
        }
    }

    /// Waits until all that was written has left the adapter.
    pub fn flush(&self, timeout: Option<Duration>) -> Result<()> {
        let port = &*self.0;
        port.inbox.session.check()?;
        let settled = port.settle(self.call(), Deadline::after(timeout));
        port.inbox.outbox.lock().take_failure()?;
        if settled? { Ok(()) } else { Err(port.stuck()) }
    }

    /// Returns up to `max` frames as soon as there is one, or fails with `Timeout`.
    pub fn read(&self, max: usize, timeout: Option<Duration>) -> Result<Vec<Frame>> {
        self.frames().read_vec(max, timeout)
    }

    /// Delivers frames to `callback`, on a thread of the library, instead of to `read`.
    pub fn set_callback(&self, callback: impl FnMut(&Frame) + Send + 'static) -> Result<()> {
        self.frames().set_callback(Some(Box::new(callback)))
    }

    /// Removes the callback, and waits until it is not running.
    pub fn clear_callback(&self) -> Result<()> {
        self.frames().set_callback(None)
    }

    /// From now on, passes only frames that match one of up to 1024 filters; all if there are none.
    pub fn set_filters(&self, filters: &[Filter]) -> Result<()> {
        let port = &*self.0;
        port.named(check_filter_count(filters.len()))?;
        let _gate = port.enter()?;
        let old = std::mem::replace(&mut port.inbox.routes.lock().filters, filters.into());
        port.apply_filters().inspect_err(|_| port.inbox.routes.lock().filters = old)
    }

    /// Sends `frame` now and then once per `period`, from 1 ms to 24 hours, timed by this computer.
    pub fn start_periodic(&self, frame: Frame, period: Duration) -> Result<PeriodicId> {
        self.0.inbox.session.check()?;
        self.0.named(self.0.inbox.outbox.update(|outbox| {
            outbox.check_can_send()?;
            outbox.periodic.add(frame, period, Instant::now())
        }))
    }

    /// Changes a periodic frame, and its period if one is given, without breaking its rhythm.
    pub fn update_periodic(
        &self,
        id: PeriodicId,
        frame: Frame,
        period: Option<Duration>,
    ) -> Result<()> {
        self.0.named(
            self.0
                .inbox
                .outbox
                .update(|outbox| outbox.periodic.change(id, frame, period, Instant::now())),
        )
    }

    /// Ends a periodic frame. On return the adapter is handed no more of it.
    pub fn stop_periodic(&self, id: PeriodicId) -> Result<()> {
        self.0.named(self.0.inbox.outbox.update(|outbox| outbox.periodic.remove(id)))?;
        drop(self.0.enter());
        Ok(())
    }

    /// Asks the adapter for the state of the bus.
    pub fn status(&self) -> Result<Status> {
        let (port, inbox) = (&*self.0, &*self.0.inbox);
        inbox.session.check()?;
        let (config, queued) = inbox.outbox.update(|outbox| (outbox.config, outbox.queue.len()));
        let mut status = Status {
            transmit_queued: queued as u32,
            receive_queued: inbox.stream.len() as u32,
            ..Status::default()
        };
        if let Some(config) = config {
            let (state, errors) = port.named(port.driver.bus_state())?;
            inbox.set_state(state, "");
            (status.state, status.bitrate) = (state, config.bitrate);
            status.transmit_errors = errors.map(|errors| errors[0]);
            status.receive_errors = errors.map(|errors| errors[1]);
        }
        Ok(status)
    }

    pub(crate) fn frames(&self) -> &Stream<Frame> {
        &self.0.inbox.stream
    }

    /// Runs one of the adapter's own commands while nothing is being sent, started or stopped.
    /// `work` is told whether the channel is started.
    pub(crate) fn exclusive<T>(&self, work: impl FnOnce(bool) -> Result<T>) -> Result<T> {
        let _gate = self.0.enter()?;
        let started = self.0.inbox.outbox.lock().config.is_some();
        self.0.named(work(started))
    }

    /// Joins the bus again after a reconnect.
    pub(crate) fn restore(&self) -> Result<()> {
        let port = &*self.0;
        let _gate = port.enter()?;
        let config = port.inbox.outbox.lock().config;
        config.map_or(Ok(()), |config| port.join_bus(config))
    }

    /// Stops for good. Only frames that were not sent make this an error.
    pub(crate) fn close(&self) -> Result<()> {
        match self.stop() {
            Err(error) if error.kind() != ErrorKind::NotSent => log::debug!("on closing: {error}"),
            result => result?,
        }
        Ok(())
    }
}

pub(crate) fn check_filter_count(count: usize) -> Result<()> {
    match count {
        0..=MAX_FILTERS => Ok(()),
        _ => Err(Error::argument(format!(
            "a channel has at most {MAX_FILTERS} filters, not {count}"
        ))),
    }
}

impl Port {
    fn named<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| error.at(self.inbox.session.name()))
    }

    fn enter(&self) -> Result<MutexGuard<'_, ()>> {
        let session = &self.inbox.session;
        let outages = session.outages();
        loop {
            session.check_since(outages)?;
            if self.driver.waits_for_caller() {
                let message = "the channel is starting or stopping, and waits for this callback";
                return Err(session.error(ErrorKind::State, message));
            }
            if let Some(gate) = self.gate.try_lock_for(SLICE) {
                return session.check_since(outages).map(|()| gate);
            }
        }
    }

    /// The caller holds the gate, here and below.
    fn join_bus(&self, config: Config) -> Result<()> {
        let wanted = self.inbox.routes.lock().wanted();
        *self.inbox.state.lock() = BusState::Active;
        let started = self.named(self.driver.start(&config, &wanted));
        started.inspect_err(|_| *self.inbox.state.lock() = BusState::Stopped)?;
        self.inbox.outbox.update(|outbox| {
            let now = Instant::now();
            (outbox.config, outbox.service_due, outbox.in_adapter) =
                (Some(config), Some(now), false);
            if config.listen_only { outbox.periodic.clear() } else { outbox.periodic.restart(now) }
        });
        Ok(())
    }

    fn leave_bus(&self) -> Result<()> {
        if self.inbox.outbox.lock().config.is_none() {
            return Ok(());
        }
        let limit = Deadline::after(LAST_FRAMES);
        while !self.is_drained().unwrap_or(true) && !limit.has_passed() {}
        self.inbox.outbox.update(|outbox| {
            outbox.config = None;
            outbox.fail(&self.inbox.session, 0, "the channel was stopped");
        });
        *self.inbox.state.lock() = BusState::Stopped;
        self.named(self.driver.stop())
    }

    fn apply_filters(&self) -> Result<()> {
        if self.inbox.outbox.lock().config.is_none() {
            return Ok(());
        }
        let wanted = self.inbox.routes.lock().wanted();
        self.named(self.driver.set_filters(&wanted))
    }
}

impl std::fmt::Debug for CanPort {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_tuple("CanPort").field(&self.0.inbox.session.name()).finish()
    }
}
