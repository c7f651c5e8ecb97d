//! The receive thread of a byte link.

use super::{Counter, Deadline, Engine, Reconnect, Session};
use crate::Result;
use crate::error::catch;
use crate::link::{Connector, Link};
use std::sync::Arc;
use std::time::Duration;

const READ_SIZE: usize = 16 * 1024;

/// A driver's half of the receive thread. It must never block, make a request or run user code.
pub(crate) trait Receiver: Send + 'static {
    /// What it posts for requests to collect.
    type Reply: Send + 'static;

    /// Decodes bytes: pushed data goes to streams, and replies to `engine.post`.
    fn receive(&mut self, bytes: &[u8], engine: &Engine<Self::Reply>);

    /// How long the line may stay quiet before `idle` is due. `None` sleeps until bytes come.
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// The line was quiet for as long as `patience` said.
    fn idle(&mut self, _engine: &Engine<Self::Reply>) {}

    /// The link was lost: forget any half packet, and mark the gap in the streams.
    fn reset(&mut self);
}

impl<R: Send + 'static> Engine<R> {
    /// Opens the link and starts receiving. Closing the session stops it and frees the port.
    pub(crate) fn start(
        session: &Session,
        mut connector: Connector,
        receiver: impl Receiver<Reply = R>,
    ) -> Result<Self> {
        let engine = Self::new(session, connector()?);
        let (stopping, receiving) = (engine.clone(), engine.clone());
        session.on_stop(move || stopping.shut_link());
        session.spawn("receive", move || receiving.receive(receiver))?;
        session.keep_connected(Relink { engine: engine.clone(), connector })?;
        Ok(engine)
    }

    fn receive(&self, mut receiver: impl Receiver<Reply = R>) {
        let mut buffer = vec![0; READ_SIZE];
        while let Ok(Some(link)) = self.0.link.wait_while_open(Deadline::NEVER, |link| link.clone())
        {
            if let Err(error) = catch(|| self.pump(&*link, &mut receiver, &mut buffer)) {
                // The reconnect thread may have put a new link there already.
                if self.0.link.lock().as_ref().is_some_and(|now| Arc::ptr_eq(now, &link)) {
                    self.lose_link(&error.to_string());
                }
            }
            // Dropping the link at once lets a replugged adapter get its old port name back.
            drop(link);
            receiver.reset();
        }
    }

    /// Reads until the link fails, is given up or is closed.
    fn pump(
        &self,
        link: &dyn Link,
        receiver: &mut impl Receiver<Reply = R>,
        buffer: &mut [u8],
    ) -> Result<()> {
        let is_current = |now: &Arc<dyn Link>| std::ptr::addr_eq(&**now, link);
        while self.0.link.lock().as_ref().is_some_and(is_current) {
            let patience = receiver.patience();
            let quiet = Deadline::after(patience);
            match link.read(buffer, patience) {
                Ok(0) if quiet.has_passed() => receiver.idle(self),
                Ok(0) => {}
                Ok(count) => {
                    self.session().count(Counter::BytesIn, count as u64);
                    receiver.receive(&buffer[..count], self);
                    if link.take_overrun() {
                        self.session().link_overran();
                    }
                }
                Err(error) => {
                    return Err(crate::Error::new(crate::ErrorKind::Io, error.to_string()));
                }
            }
        }
        Ok(())
    }
}

struct Relink<R> {
    engine: Engine<R>,
    connector: Connector,
}

impl<R: Send + 'static> Reconnect for Relink<R> {
    type Connection = Arc<dyn Link>;

    fn disconnect(&mut self) {
        self.engine.shut_link();
    }

    fn connect(&mut self) -> Result<Self::Connection> {
        (self.connector)()
    }

    fn adopt(&mut self, link: Self::Connection) {
        self.engine.use_link(link);
    }
}
