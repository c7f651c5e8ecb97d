//! The conversation with an slcan adapter.

use super::dialect::{Dialect, Receipt, is_version};
use super::pace::Pace;
use super::receiver::{Reception, Reply, Switches};
use super::wire::{self, CR, flag};
use crate::can::{BusState, Config, Filter, Frame};
use crate::channel::{CanDriver, Inbox, SLICE, refuse_polled};
use crate::engine::{Conversation, Counter, Engine, Session};
use crate::link::Connector;
use crate::{ErrorKind, Result};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// The pause before a refused frame goes again, or a troubled adapter is asked again.
const RETRY: Duration = Duration::from_millis(2);
/// Assumed: what was written has reached an adapter that cannot confirm it after this long.
const LINK_DELAY: Duration = Duration::from_millis(20);

type Talk<'a> = Conversation<'a, Reply>;

#[derive(Default)]
pub(super) struct State {
    pub dialect: Dialect,
    pace: Pace,
    /// A reply is overdue, and must not be taken for that of a later command.
    out_of_step: bool,
    /// Frames were written that the adapter is not known to have read.
    unconfirmed: bool,
    pub flags_due: Option<Instant>,
}

pub(super) struct Driver {
    pub engine: Engine<Reply>,
    pub inbox: Arc<Inbox>,
    pub switches: Arc<Switches>,
    /// Whether the adapter acknowledges, if the address says.
    told: Option<bool>,
    pub state: Mutex<State>,
}

impl Driver {
    pub fn new(session: &Session, connector: Connector, told: Option<bool>) -> Result<Self> {
        let (inbox, switches) = (Inbox::new(session), Arc::new(Switches::default()));
        let reception = Reception::new(inbox.clone(), switches.clone());
        let engine = Engine::start(session, connector, reception)?;
        Ok(Self { engine, inbox, switches, told, state: Mutex::default() })
    }

    pub fn session(&self) -> &Session {
        self.engine.session()
    }

    pub fn dialect(&self) -> Dialect {
        self.state.lock().dialect.clone()
    }

    /// Takes the adapter off the bus, where an earlier program may have left it, and learns how it
    /// answers. The first `C` also ends any half line; an empty line would make a CANable repeat
    /// its last command. One CR may be the end of an old frame, so it takes two to count.
    pub fn greet(&self) -> Result<()> {
        let talk = self.engine.converse()?;
        self.leave_reception();
        talk.take_stale();
        talk.send(b"C\rC\rV\r")?;
        let (mut answers, mut version) = (0, None);
        let note = |reply| match reply {
            // A board that has just been reset may print anything.
            Reply::Text(text) if answers >= 2 || is_version(&text) => {
                version = Some(text);
                Some(())
            }
            Reply::Done | Reply::Refused => {
                answers += 1;
                (answers >= 3).then_some(())
            }
            _ => None,
        };
        let ended = talk.expect(self.session().timeout(), note)?.is_some();
        let acknowledges = self.told.unwrap_or(answers >= 2);
        if acknowledges && answers < 2 {
            let error = talk.no_reply("the command C", self.session().timeout());
            return Err(error.and("is this an slcan adapter, and is the option baud right?"));
        }
        self.switches.version.lock().clone_from(&version);
        let dialect = Dialect::new(acknowledges, version);
        *self.state.lock() = State { dialect, out_of_step: !ended, ..State::default() };
        Ok(())
    }

    fn leave_reception(&self) {
        self.switches.on_bus.store(false, SeqCst);
        self.switches.unattended.store(false, SeqCst);
    }

    /// Asks for the version, whose reply shows that all before it has been dealt with. Returns the
    /// replies that came first, or `None` if the adapter has no version to give.
    fn synchronise(&self, talk: &Talk) -> Result<Option<Vec<Reply>>> {
        self.synchronise_after(talk, "")
    }

    /// `synchronise`, with `commands` ahead of it.
    pub fn synchronise_after(&self, talk: &Talk, commands: &str) -> Result<Option<Vec<Reply>>> {
        if self.switches.version.lock().is_none() {
            return Ok(None);
        }
        let mut earlier = Vec::from(talk.take_stale());
        talk.send(format!("{commands}V\r").as_bytes())?;
        let answered = talk.expect(self.session().timeout(), |reply| match reply {
            Reply::Text(_) => Some(()),
            other => {
                earlier.push(other);
                None
            }
        })?;
        self.state.lock().out_of_step = answered.is_none();
        answered.ok_or_else(|| talk.no_reply("the command V", self.session().timeout()))?;
        Ok(Some(earlier))
    }

    /// Sends a line and waits for the reply that `matches`; `None` if there is none in time.
    pub fn exchange(
        &self,
        talk: &Talk,
        line: &[u8],
        matches: impl Fn(&Reply) -> bool,
    ) -> Result<Option<Reply>> {
        if self.state.lock().out_of_step {
            self.synchronise(talk)?;
        }
        talk.take_stale();
        talk.send(line)?;
        let reply = talk.expect(self.session().timeout(), |reply| Some(reply).filter(&matches))?;
        self.state.lock().out_of_step = reply.is_none();
        Ok(reply)
    }

    /// Gives a command, and returns whether it was accepted as far as the adapter tells.
    fn command(&self, talk: &Talk, command: &str) -> Result<bool> {
        let line = format!("{command}\r");
        if !self.state.lock().dialect.acknowledges {
            return talk.send(line.as_bytes()).map(|()| true);
        }
        let is_answer = |reply: &Reply| matches!(reply, Reply::Done | Reply::Refused);
        match self.exchange(talk, line.as_bytes(), is_answer)? {
            Some(reply) => Ok(reply == Reply::Done),
            None => Err(talk.no_reply(&format!("the command {command}"), self.session().timeout())),
        }
    }

    /// Waits until a silent adapter has carried out its commands, if it can tell.
    fn confirm(&self, talk: &Talk) -> Result<()> {
        if self.dialect().acknowledges { Ok(()) } else { self.synchronise(talk).map(drop) }
    }

    fn require(&self, talk: &Talk, command: &str, meaning: &str) -> Result<()> {
        if self.command(talk, command)? {
            return Ok(());
        }
        let message = format!("the adapter refused {meaning} (the command {command})");
        Err(self.session().error(ErrorKind::Refused, message))
    }

    /// The reply to `V` now, if the adapter gave one when it was opened.
    pub fn confirm_version(&self) -> Result<Option<String>> {
        let answered = self.synchronise(&self.engine.converse()?)?;
        Ok(answered.and(self.dialect().version))
    }

    /// Whether a command that does not exist gets a BELL.
    pub fn refuses_nonsense(&self) -> Result<bool> {
        self.command(&self.engine.converse()?, "?").map(|accepted| !accepted)
    }

    /// Sends one frame and waits for its receipt. With two under way, the second could overtake a
    /// first that the adapter had no room for.
    fn send_acknowledged(&self, frame: &Frame, receipt: Receipt) -> Result<usize> {
        let talk = self.engine.converse()?;
        let mut line = Vec::with_capacity(32);
        wire::put_frame(&mut line, frame);
        line.push(CR);
        let is_answer = |reply: &Reply| match reply {
            Reply::Done => receipt != Receipt::Queued,
            other => matches!(other, Reply::Queued | Reply::Refused),
        };
        let receipt = match self.exchange(&talk, &line, is_answer)? {
            Some(Reply::Queued) => Receipt::Queued,
            Some(Reply::Done) => Receipt::Done,
            reply => {
                // The BELL may be noise and the receipt late, and the frame must not go twice.
                let later = self.synchronise(&talk)?.unwrap_or_default();
                if later.contains(&Reply::Queued) {
                    Receipt::Queued
                } else if reply.is_some() || later.contains(&Reply::Refused) {
                    self.session().count(Counter::Retries, 1);
                    self.switches.note_traffic(&self.inbox);
                    return self.session().sleep(RETRY).map(|()| 0);
                } else if later.contains(&Reply::Done) {
                    Receipt::Done
                } else if receipt == Receipt::Untried {
                    Receipt::Nothing
                } else {
                    let error = talk.no_reply("a frame", self.session().timeout());
                    return Err(error.and("that frame may have been sent"));
                }
            }
        };
        let mut state = self.state.lock();
        state.dialect.receipt = receipt;
        state.pace.add(frame, Instant::now());
        Ok(1)
    }

    /// Sends no faster than the bus can, since the adapter would drop the excess without a word.
    fn send_paced(&self, frames: &[Frame]) -> Result<usize> {
        let wait = self.state.lock().pace.until_room(Instant::now());
        self.session().sleep(wait.min(SLICE))?;
        let (mut state, now, mut lines) = (self.state.lock(), Instant::now(), Vec::new());
        let mut count = 0;
        while count < frames.len() && state.pace.until_room(now).is_zero() {
            state.pace.add(&frames[count], now);
            wire::put_frame(&mut lines, &frames[count]);
            lines.push(CR);
            count += 1;
        }
        state.unconfirmed = true;
        drop(state);
        let talk = self.engine.converse()?;
        self.switches.unattended.store(true, SeqCst);
        talk.send(&lines).map(|()| count)
    }
}

impl CanDriver for Driver {
    fn check(&self, config: &Config) -> Result<()> {
        refuse_polled(config).and(self.state.lock().dialect.rate(config.bitrate)).map(drop)
    }

    fn start(&self, config: &Config, _filters: &[Filter]) -> Result<()> {
        // Answers that came too late for the greeting show that it judged the adapter wrongly.
        let late = self.engine.converse()?.take_stale();
        if !late.is_empty() && self.told.is_none() && !self.dialect().acknowledges {
            self.greet()?;
        }
        let (talk, dialect) = (self.engine.converse()?, self.dialect());
        let rate = dialect.rate(config.bitrate)?;
        self.command(&talk, "C")?;
        self.require(&talk, &rate, &format!("{} bit/s", config.bitrate))?;
        self.state.lock().pace = Pace::new(config.bitrate);
        self.switches.on_bus.store(true, SeqCst);
        let meaning = if config.listen_only { "to listen only" } else { "to join the bus" };
        let mut opening = dialect.opening(config).iter();
        let opened = opening.try_for_each(|command| self.require(&talk, command, meaning));
        // A silent adapter, too, must be on the bus by the time that `start` returns.
        let opened = opened.and_then(|()| self.confirm(&talk));
        drop(talk);
        opened.and_then(|()| self.read_flags()).inspect_err(|_| {
            self.leave_reception();
            let _ = self.engine.write(b"C\r");
            self.state.lock().out_of_step = true;
        })?;
        self.switches.traffic.store(self.dialect().has_flags != Some(true), SeqCst);
        Ok(())
    }

    fn stop(&self) -> Result<()> {
        let talk = self.engine.converse()?;
        self.switches.unattended.store(false, SeqCst);
        let closed = self.command(&talk, "C").and_then(|_| self.confirm(&talk));
        self.leave_reception();
        closed
    }

    fn transmit(&self, frames: &[Frame]) -> Result<usize> {
        let receipt = self.state.lock().dialect.receipt;
        let count = match (frames.first(), receipt) {
            (None, _) => 0,
            (_, Receipt::Nothing) => self.send_paced(frames)?,
            (Some(frame), _) => self.send_acknowledged(frame, receipt)?,
        };
        self.switches.note_traffic(&self.inbox);
        Ok(count)
    }

    fn drain(&self) -> Result<bool> {
        let session = self.session();
        let wait = self.state.lock().pace.until_empty(Instant::now());
        if self.state.lock().unconfirmed {
            if self.synchronise(&self.engine.converse()?)?.is_none() {
                session.sleep(LINK_DELAY)?;
            }
            self.state.lock().unconfirmed = false;
        }
        session.sleep(wait.min(SLICE))?;
        if wait > SLICE {
            return Ok(false);
        }
        // A frame that nobody acknowledges makes the controller passive, and errors keep coming.
        let errors = self.read_flags()?.is_some_and(|flags| flags & flag::BUS_ERROR != 0);
        if errors && self.inbox.state() == BusState::Passive {
            return session.sleep(SLICE / 2).map(|()| false);
        }
        Ok(true)
    }

    fn bus_state(&self) -> Result<(BusState, Option<[u8; 2]>)> {
        self.read_flags().map(|_| (self.inbox.state(), None))
    }

    fn service(&self) -> Result<Option<Duration>> {
        self.poll_flags()
    }
}
