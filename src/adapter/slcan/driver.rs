//! The conversation with an slcan adapter.

use super::dialect::{Dialect, Receipt, is_version};
use super::pace::Pace;
use super::receiver::{Reception, Reply, Switches};
use super::wire::{self, CR, flag};
use crate::can::{BusState, Config, Frame};
use crate::channel::{CanDriver, Direct, Inbox, SLICE, Setup, refuse_polled};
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

pub(super) type Talk<'a> = Conversation<'a, Reply>;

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

    /// The right to give commands, once the receipt for a frame that a caller wrote has come.
    pub fn talk(&self) -> Result<Talk<'_>> {
        let talk = self.engine.converse()?;
        if self.inbox.claim_receipt() {
            self.inbox.receipt(talk.send(&[]).and_then(|()| self.collect_receipt(&talk)));
        }
        Ok(talk)
    }

    pub fn dialect(&self) -> Dialect {
        self.state.lock().dialect.clone()
    }

    /// Takes the adapter off the bus, where an earlier program may have left it, and learns how it
    /// answers. The first `C` also ends any half line; an empty line would make a CANable repeat
    /// its last command. One CR may be the end of an old frame, so it takes two to count.
    pub fn greet(&self) -> Result<()> {
        let talk = self.talk()?;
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
        self.send_line(talk, line)?;
        self.await_reply(talk, matches)
    }

    fn send_line(&self, talk: &Talk, line: &[u8]) -> Result<()> {
        if self.state.lock().out_of_step {
            self.synchronise(talk)?;
        }
        talk.take_stale();
        talk.send(line)
    }

    fn await_reply(&self, talk: &Talk, matches: impl Fn(&Reply) -> bool) -> Result<Option<Reply>> {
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
        let answered = self.synchronise(&self.talk()?)?;
        Ok(answered.and(self.dialect().version))
    }

    /// Whether a command that does not exist gets a BELL.
    pub fn refuses_nonsense(&self) -> Result<bool> {
        self.command(&self.talk()?, "?").map(|accepted| !accepted)
    }

    /// Sends one frame and waits for its receipt. With two under way, the second could overtake a
    /// first that the adapter had no room for.
    fn send_acknowledged(&self, frame: &Frame) -> Result<usize> {
        let (talk, mut line) = (self.talk()?, Vec::with_capacity(32));
        put_line(&mut line, frame);
        self.send_line(&talk, &line)?;
        let count = self.collect_receipt(&talk)?;
        if count > 0 {
            self.state.lock().pace.add(frame, Instant::now());
        }
        Ok(count)
    }

    /// Returns 1 if the adapter took the frame that it was just given, and 0 if it had no room.
    fn collect_receipt(&self, talk: &Talk) -> Result<usize> {
        let receipt = self.state.lock().dialect.receipt;
        let is_answer = |reply: &Reply| match reply {
            Reply::Done => receipt != Receipt::Queued,
            other => matches!(other, Reply::Queued | Reply::Refused),
        };
        let receipt = match self.await_reply(talk, is_answer)? {
            Some(Reply::Queued) => Receipt::Queued,
            Some(Reply::Done) => Receipt::Done,
            reply => {
                // The BELL may be noise and the receipt late, and the frame must not go twice.
                let later = self.synchronise(talk)?.unwrap_or_default();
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
        self.state.lock().dialect.receipt = receipt;
        Ok(1)
    }

    /// Sends no faster than the bus can, since the adapter would drop the excess without a word.
    fn send_paced(&self, frames: &[Frame]) -> Result<usize> {
        let wait = self.state.lock().pace.until_room(Instant::now());
        self.session().sleep(wait.min(SLICE))?;
        let mut lines = Vec::new();
        let count = self.state.lock().put_paced(frames, &mut lines);
        let talk = self.talk()?;
        self.switches.unattended.store(true, SeqCst);
        talk.send(&lines).map(|()| count)
    }
}

fn put_line(lines: &mut Vec<u8>, frame: &Frame) {
    wire::put_frame(lines, frame);
    lines.push(CR);
}

impl State {
    /// Encodes as many frames as an adapter that gives no receipts has room for by now.
    fn put_paced(&mut self, frames: &[Frame], lines: &mut Vec<u8>) -> usize {
        let (now, mut count) = (Instant::now(), 0);
        while count < frames.len() && self.pace.until_room(now).is_zero() {
            self.pace.add(&frames[count], now);
            put_line(lines, &frames[count]);
            count += 1;
        }
        self.unconfirmed = true;
        count
    }
}

impl CanDriver for Driver {
    fn check(&self, config: &Config) -> Result<()> {
        refuse_polled(config).and(self.state.lock().dialect.rate(config.bitrate)).map(drop)
    }

    fn start(&self, Setup { config, .. }: &Setup) -> Result<()> {
        // Answers that came too late for the greeting show that it judged the adapter wrongly.
        let late = self.talk()?.take_stale();
        if !late.is_empty() && self.told.is_none() && !self.dialect().acknowledges {
            self.greet()?;
        }
        let (talk, dialect) = (self.talk()?, self.dialect());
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
        let talk = self.talk()?;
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
            (Some(frame), _) => self.send_acknowledged(frame)?,
        };
        self.switches.note_traffic(&self.inbox);
        Ok(count)
    }

    fn transmit_now(&self, frames: &[Frame]) -> Result<Direct> {
        let mut direct = Direct::Accepted(0);
        let Some(talk) = self.engine.converse_now() else { return Ok(direct) };
        let is_unfinished = talk.send_now(|lines| {
            let mut state = self.state.lock();
            match (frames.first(), state.dialect.receipt) {
                (_, Receipt::Nothing) => {
                    self.switches.unattended.store(true, SeqCst);
                    direct = Direct::Accepted(state.put_paced(frames, lines));
                }
                (Some(frame), receipt @ (Receipt::Done | Receipt::Queued))
                    if !state.out_of_step =>
                {
                    state.pace.add(frame, Instant::now());
                    put_line(lines, frame);
                    self.switches.receipt_is_bare.store(receipt == Receipt::Done, SeqCst);
                    self.inbox.expect_receipt();
                    direct = Direct::Written;
                }
                _ => {}
            }
        })?;
        self.switches.note_traffic(&self.inbox);
        if is_unfinished {
            self.inbox.request_service();
        }
        Ok(direct)
    }

    fn await_receipt(&self) -> Result<()> {
        self.talk().map(drop)
    }

    fn drain(&self) -> Result<bool> {
        let session = self.session();
        let wait = self.state.lock().pace.until_empty(Instant::now());
        if self.state.lock().unconfirmed {
            if self.synchronise(&self.talk()?)?.is_none() {
                session.sleep(LINK_DELAY)?;
            }
            self.state.lock().unconfirmed = false;
        }
        session.sleep(wait.min(SLICE))?;
        if wait > SLICE {
            return Ok(false);
        }
        // A frame that nobody acknowledges makes the controller passive, and errors keep coming.
        let flags = self.read_flags()?;
        let errors = flags.is_some_and(|flags| flags & flag::BUS_ERROR != 0);
        if errors && self.inbox.state() == BusState::Passive || self.withholds(flags) {
            return session.sleep(SLICE / 2).map(|()| false);
        }
        Ok(true)
    }

    fn bus_state(&self) -> Result<(Option<BusState>, Option<[u8; 2]>)> {
        if self.withholds(self.read_flags()?) && self.inbox.state() != BusState::Stopped {
            let message = "the adapter refused the command F, as it does after a restart";
            return Err(self.session().error(ErrorKind::Refused, message));
        }
        Ok((None, None))
    }

    /// One BELL may be noise, so it takes two.
    fn is_on_bus(&self) -> Result<bool> {
        let is_closed = || self.read_flags().map(|flags| self.withholds(flags));
        Ok(self.dialect().is_canable() || !(is_closed()? && is_closed()?))
    }

    fn service(&self) -> Result<Option<Duration>> {
        self.engine.write(&[])?;
        self.poll_flags()
    }
}
