//! The conversation with a USB-2-X: a command, its ACK, its response and the host's answer.
//!
//! Replies carry no number. After anything that leaves them in doubt, the next command is
//! therefore preceded by a request for the firmware version, and all before its answer is dropped.

use super::receiver::{Reception, Reply};
use super::settings::{Part, Settings, Uart};
use super::sinks::Sinks;
use super::types::Version;
use super::wire::{self, ACK, NAK, id};
use crate::engine::{Conversation, Counter, Deadline, Engine, Session};
use crate::link::Connector;
use crate::{Error, ErrorKind, Result};
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// How often a damaged response is asked for again, and the firmware version is asked for.
const ATTEMPTS: u32 = 3;
/// How long after noise the real reply may still come.
const GRACE: Duration = Duration::from_millis(200);
/// How long an adapter that answers again gets to work off the requests that waited.
const BACKLOG: Duration = Duration::from_millis(500);

/// Refusals of CAN frames for this long may mean that the adapter has restarted, with CAN off.
const SUSPICION: Duration = Duration::from_millis(250);

/// What is known of the exchange so far. Only the holder of the conversation uses it.
#[derive(Default)]
pub(super) struct Exchange {
    /// Replies to earlier commands may still come.
    pub in_doubt: bool,
    /// Requests for the version that may yet be answered.
    pub versions_owed: u32,
    /// Settings that the adapter may not hold.
    pub unsettled: Vec<Part>,
    /// The adapter has reported a reset, and the application has not been told.
    pub was_reset: bool,
    /// The bootstrap loader runs, and no STX should make it start the firmware.
    pub in_loader: bool,
}

pub(super) struct Driver {
    engine: Engine<Reply>,
    pub sinks: Arc<Sinks>,
    pub settings: Mutex<Settings>,
    exchange: Mutex<Exchange>,
    /// A firmware update holds the conversation, for too long to wait for.
    pub updating: AtomicBool,
    /// A job is using the RS-485 port.
    pub rs485_is_held: AtomicBool,
}

/// What a command was answered with.
#[derive(Default)]
pub(super) struct Answer {
    pub data: Vec<u8>,
    pub timestamp_us: Option<u64>,
}

/// What to wait for besides the ACK and the command's own response.
#[derive(Clone, Copy, Default)]
pub(super) struct Extra {
    /// The time that the command takes on its bus.
    pub time: Duration,
    pub timestamp: bool,
}

impl Extra {
    /// For a command that moves `bits` at `bitrate` bit/s.
    pub fn bits(bits: usize, bitrate: u32) -> Self {
        Self { time: Duration::from_secs(bits as u64) / bitrate, timestamp: false }
    }
}

/// The sole right to talk to the adapter.
pub(super) struct Talk<'a> {
    pub driver: &'a Driver,
    /// Declared first, so that it is free by the time the next thread gets the conversation.
    pub exchange: MutexGuard<'a, Exchange>,
    pub conversation: Conversation<'a, Reply>,
}

impl Driver {
    pub fn new(session: &Session, connector: Connector) -> Result<Arc<Self>> {
        let sinks = Sinks::new(session);
        let engine = Engine::start(session, connector, Reception::new(sinks.clone()))?;
        let (settings, exchange, updating, rs485_is_held) = Default::default();
        Ok(Arc::new(Self { engine, sinks, settings, exchange, updating, rs485_is_held }))
    }

    pub fn session(&self) -> &Session {
        self.engine.session()
    }

    pub fn error(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        self.session().error(kind, message)
    }

    pub fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    /// Leaves it to the CAN channel to join the bus again. Returns the settings as they were.
    pub fn forget_can(&self) -> Settings {
        let settings = &mut *self.settings.lock();
        std::mem::replace(settings, Settings { can: None, filter: None, ..*settings })
    }

    pub fn check_not_updating(&self) -> Result<()> {
        match self.updating.load(SeqCst) {
            true => Err(self.error(ErrorKind::Busy, "the adapter's firmware is being updated")),
            false => Ok(()),
        }
    }

    /// Fails while a job is using RS-485. `what` names what would disturb it.
    pub fn check_rs485_is_free(&self, what: &str) -> Result<()> {
        if !self.rs485_is_held.load(SeqCst) {
            return Ok(());
        }
        let message =
            format!("{what} would disturb the flash job on RS-485; wait for it, or cancel it");
        Err(self.error(ErrorKind::Busy, message))
    }

    /// Has the line run at this rate from the next command on, and after a reconnect.
    pub fn want_uart(&self, uart: Uart) {
        let mut exchange = self.exchange.lock();
        self.settings.lock().uart = Some(uart);
        exchange.unsettled.push(Part::Uart);
        exchange.unsettled.sort();
    }

    pub fn talk(&self) -> Result<Talk<'_>> {
        self.check_not_updating()?;
        self.talk_during_update()
    }

    pub fn talk_during_update(&self) -> Result<Talk<'_>> {
        let conversation = self.engine.converse()?;
        let mut talk = Talk { driver: self, exchange: self.exchange.lock(), conversation };
        if self.sinks.inbox.claim_receipt() {
            let written = talk.conversation.send(&[]);
            let answer = written.and_then(|()| talk.await_answer(id::CAN_WRITE, Extra::default()));
            self.sinks.inbox.receipt(talk.judge_frame(answer.map(drop)));
        }
        Ok(talk)
    }

    /// `talk`, if a command could be sent at once.
    pub fn talk_now(&self) -> Option<Talk<'_>> {
        let conversation = self.engine.converse_now()?;
        let exchange = self.exchange.try_lock()?;
        let is_ready = !exchange.in_doubt && !exchange.in_loader && exchange.unsettled.is_empty();
        is_ready.then(|| Talk { driver: self, exchange, conversation })
    }
}

impl Drop for Talk<'_> {
    fn drop(&mut self) {
        self.driver.sinks.switches.lock().command = None;
    }
}

impl Talk<'_> {
    pub fn send_command(&self, command: u8, payload: &[u8]) -> Result<()> {
        self.driver.sinks.switches.lock().command = Some(command);
        self.conversation.send(&wire::packet(command, payload))
    }

    /// Sends a command once, and returns the payload of its response. A NAK is `Refused`.
    pub fn command(&mut self, command: u8, payload: &[u8]) -> Result<Vec<u8>> {
        Ok(self.command_with(command, payload, Extra::default())?.data)
    }

    pub fn command_with(&mut self, command: u8, payload: &[u8], extra: Extra) -> Result<Answer> {
        self.prepare()?;
        self.transact(command, payload, extra)
    }

    /// Makes sure that the next reply belongs to the next command, and that the settings hold.
    pub fn prepare(&mut self) -> Result<()> {
        if self.exchange.in_loader {
            return Err(self.no_firmware());
        }
        self.tidy()?;
        if self.exchange.in_doubt {
            self.version().map_err(|error| error.and("the command itself was not sent"))?;
        }
        self.settle()
    }

    pub fn no_firmware(&self) -> Error {
        let message = "only the adapter's bootstrap loader runs, as when its firmware is missing \
                       or broken; install firmware with `bbus flash usb2x`";
        self.driver.error(ErrorKind::State, message)
    }

    /// Answers responses that came too late, since the adapter pushes nothing while it waits.
    pub fn tidy(&mut self) -> Result<()> {
        for reply in self.conversation.take_stale() {
            self.exchange.in_doubt = true;
            if let Some(version) = self.discard(reply)? {
                self.note_reset(&version);
            }
        }
        Ok(())
    }

    /// Answers a reply that no command waits for. Returns the version, if it is one.
    fn discard(&mut self, reply: Reply) -> Result<Option<Version>> {
        if matches!(reply, Reply::Response(..) | Reply::Timestamp(_)) {
            self.conversation.send(&[ACK])?;
        }
        match reply {
            Reply::Response(id::VERSION_DATA, payload) => {
                self.exchange.versions_owed = self.exchange.versions_owed.saturating_sub(1);
                return Ok(Some(Version::from_wire(&payload)));
            }
            Reply::Response(..) | Reply::Timestamp(_) => self.count(Counter::Unexpected),
            _ => {}
        }
        Ok(None)
    }

    pub fn next(&self, deadline: Deadline) -> Result<Option<Reply>> {
        self.conversation.expect(deadline.remaining(), Some)
    }

    pub fn count(&self, counter: Counter) {
        self.driver.session().count(counter, 1);
    }

    /// Asks for the version, which also ends all doubt. It is harmless, so it is repeated: the
    /// first request may only end half a packet that another program left.
    pub fn version(&mut self) -> Result<Version> {
        let (timeout, began) = (self.driver.session().timeout(), Instant::now());
        self.tidy()?;
        self.exchange.in_doubt = true;
        let mut last = None;
        let driver = self.driver;
        let received = || driver.session().counter(Counter::BytesIn);
        let mut received_before = 0;
        for attempt in 1..=ATTEMPTS {
            self.exchange.versions_owed += 1;
            received_before = received();
            // Assumed: STX starts a new command, even while the adapter waits for an ACK. If not,
            // one that waits for the answer to a response that nobody saw gets it before the last try.
            if attempt == ATTEMPTS && last.is_none() {
                self.conversation.send(&[ACK])?;
            }
            self.send_command(id::VERSION, &[0])?;
            let share = if attempt == ATTEMPTS { timeout } else { timeout / 2 };
            let (mut deadline, mut repeats) = (Deadline::after(share), 0);
            last = None;
            while let Some(reply) = self.next(deadline)? {
                if matches!(reply, Reply::Nak | Reply::Status(_) | Reply::Damaged(id::VERSION_DATA))
                {
                    if matches!(reply, Reply::Damaged(_)) && repeats < ATTEMPTS {
                        self.ask_again()?;
                        repeats += 1;
                    }
                    deadline = Deadline::after(GRACE.min(deadline.remaining()));
                    last = last.filter(|last| matches!(last, Reply::Status(_))).or(Some(reply));
                } else if let Some(version) = self.discard(reply)? {
                    self.note_reset(&version);
                    self.await_owed(timeout.min(BACKLOG) + began.elapsed())?;
                    return Ok(version);
                }
            }
        }
        // The loader says at most a byte for a byte. Another kind of device may say 0x80 too.
        let is_terse = received() - received_before <= wire::packet(id::VERSION, &[0]).len() as u64;
        Err(match last {
            Some(Reply::Status(code)) if is_terse => {
                *self.exchange = Exchange { in_loader: true, ..Exchange::default() };
                self.no_firmware().with_device_code(code)
            }
            Some(_) => self.driver.error(
                ErrorKind::Protocol,
                "the answer to firmware version is a refusal or makes no sense; is this a Trinamic \
                 USB-2-X? Check the cable and `baud`",
            ),
            None => self.conversation.no_reply("firmware version", timeout),
        })
    }

    /// Waits out the answers to further requests for the version. Some may have been lost.
    fn await_owed(&mut self, patience: Duration) -> Result<()> {
        let mut deadline = Deadline::after(patience);
        while self.exchange.versions_owed > 0
            && let Some(reply) = self.next(deadline)?
        {
            if let Some(version) = self.discard(reply)? {
                self.note_reset(&version);
                deadline = Deadline::after(patience);
            }
        }
        (self.exchange.versions_owed, self.exchange.in_doubt) = (0, false);
        self.driver.sinks.switches.lock().abandoned = false;
        Ok(())
    }

    /// One command, when `prepare` has been called.
    pub fn transact(&mut self, command: u8, payload: &[u8], extra: Extra) -> Result<Answer> {
        self.exchange.in_doubt = true;
        self.send_command(command, payload)?;
        self.await_answer(command, extra)
    }

    /// How many frames a CAN write has handed over.
    pub fn judge_frame(&mut self, result: Result<()>) -> Result<usize> {
        let mut sending = self.driver.sinks.sending.lock();
        match result {
            Ok(()) => sending.note_accepted(),
            // Assumed: NAK means that the frame was not taken, as when the bus is busy.
            Err(error) if error.kind() == ErrorKind::Refused => {
                let since = sending.refused_since.get_or_insert_with(Instant::now);
                self.exchange.in_doubt |= since.elapsed() > SUSPICION;
                self.count(Counter::Retries);
                return Ok(0);
            }
            Err(error) => return Err(error),
        }
        Ok(1)
    }

    fn await_answer(&mut self, command: u8, extra: Extra) -> Result<Answer> {
        // This stays set on every way out but a clean end.
        self.exchange.in_doubt = true;
        let result = self.collect(command, extra);
        if self.exchange.in_doubt {
            let sinks = &self.driver.sinks;
            sinks.switches.lock().abandoned = true;
            sinks.demand.update(|demand| demand.late_response = true);
        }
        result
    }

    fn collect(&mut self, command: u8, extra: Extra) -> Result<Answer> {
        let (name, mut awaited) = wire::describe(command);
        let timeout = self.driver.session().timeout() + 2 * extra.time;
        let (mut deadline, mut grace) = (Deadline::after(timeout), None);
        let (mut answer, mut acknowledged, mut noisy, mut repeats) =
            (Answer::default(), false, false, 0);
        loop {
            let lacks_stamp = extra.timestamp && answer.timestamp_us.is_none();
            if acknowledged && awaited.is_none() && !lacks_stamp {
                self.exchange.in_doubt = noisy;
                return Ok(answer);
            }
            let mut is_damaged = false;
            match self.next(grace.unwrap_or(deadline))? {
                Some(Reply::Ack) if !acknowledged => acknowledged = true,
                Some(Reply::Nak) if !acknowledged && !noisy => {
                    // These three meet NAKs in everyday use. For the rest it may mean that the
                    // adapter has restarted and lost its settings, which its version will show.
                    self.exchange.in_doubt =
                        !matches!(command, id::I2C_WRITE | id::I2C_READ | id::CAN_WRITE);
                    let message = format!("the adapter refused {name} (NAK)");
                    return Err(self.driver.error(ErrorKind::Refused, message));
                }
                // The noise may have been the ACK, which the response then stands for.
                Some(Reply::Response(id, data))
                    if Some(id) == awaited && (acknowledged || noisy) =>
                {
                    self.conversation.send(&[ACK])?;
                    (answer.data, awaited, acknowledged, grace) = (data, None, true, None);
                }
                // Assumed: a timestamp is answered, and comes before or after the response.
                Some(Reply::Timestamp(time)) if lacks_stamp => {
                    self.conversation.send(&[ACK])?;
                    (answer.timestamp_us, grace) = (Some(time), None);
                }
                Some(Reply::Damaged(id))
                    if Some(id) == awaited || lacks_stamp && id == id::SPI_TIMESTAMP =>
                {
                    is_damaged = true;
                }
                Some(other) => {
                    noisy = true;
                    self.discard(other)?;
                    if acknowledged && grace.is_none() {
                        let time = GRACE.min(timeout / 2) + extra.time;
                        grace = Some(Deadline::after(time.min(deadline.remaining())));
                    }
                }
                None if grace.is_some() => is_damaged = true,
                None if repeats > 0 => return Err(self.garbled(name)),
                None => {
                    let error = self.conversation.no_reply(name, timeout);
                    return Err(error.and("it may have run, and was not sent again"));
                }
            }
            if is_damaged {
                if repeats == ATTEMPTS {
                    return Err(self.garbled(name));
                }
                self.ask_again()?;
                (deadline, grace) = (Deadline::after(timeout), None);
                (acknowledged, repeats) = (true, repeats + 1);
            }
        }
    }

    /// Assumed: the adapter repeats a response that the host answers with NAK.
    fn ask_again(&self) -> Result<()> {
        self.count(Counter::Retries);
        self.conversation.send(&[NAK])
    }

    fn garbled(&self, name: &str) -> Error {
        let message = format!(
            "the response to {name} was corrupt, and no good copy came; the command has run, and \
             was not sent again; check the USB cable"
        );
        self.driver.error(ErrorKind::Protocol, message)
    }
}
