//! What is known of the adapter at hand, and the commands that follow from it. It does no I/O.

use super::firmware::{Answers, CANABLE_RATES, Firmware, Sending, Status, UNKNOWN};
use super::pace::Pace;
use super::wire::RATES;
use crate::can::{Config, Frame, timing};
use crate::{Error, ErrorKind, Result};

/// What an adapter says to a frame that it has taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Receipt {
    Nothing,
    /// It acknowledges commands, and has not been given a frame yet.
    Untried,
    /// A bare CR.
    Done,
    /// `z` or `Z`.
    Queued,
}

#[derive(Clone, Debug)]
pub(super) struct Dialect {
    pub firmware: &'static Firmware,
    /// Whether each command gets a CR or a BELL.
    pub acknowledges: bool,
    pub acknowledges_close: bool,
    pub receipt: Receipt,
    pub version: Option<String>,
    /// Whether it answers `F`, or as a CANable `E`; `None` until it has been on the bus.
    pub has_flags: Option<bool>,
    /// A CANable's error register, as last read.
    pub register: Option<u8>,
    /// A trace of release 0.1.0 is being replayed. That release refused no rate and no mode.
    pub is_first_revision: bool,
}

impl Default for Dialect {
    fn default() -> Self {
        Self::new(&UNKNOWN, false, None)
    }
}

impl Dialect {
    pub fn new(firmware: &'static Firmware, acknowledges: bool, version: Option<String>) -> Self {
        let receipt = match firmware.sending {
            _ if !acknowledges => Receipt::Nothing,
            Sending::OneShot => Receipt::Done,
            _ => Receipt::Untried,
        };
        let has_flags = match firmware.status {
            Status::None | Status::Reports => Some(false),
            Status::Register => None,
            _ => (!acknowledges).then_some(false),
        };
        let acknowledges_close = acknowledges && firmware.answers != Answers::NotToClose;
        Self {
            firmware,
            acknowledges,
            acknowledges_close,
            receipt,
            version,
            has_flags,
            register: None,
            is_first_revision: false,
        }
    }

    pub fn is_known(&self) -> bool {
        self.firmware.name != UNKNOWN.name
    }

    fn is_canable(&self) -> bool {
        self.firmware.answers == Answers::Never && !self.acknowledges
    }

    /// The command that sets the bit rate.
    pub fn rate(&self, bitrate: u32) -> Result<String> {
        let (rates, takes_registers) = match (self.is_first_revision, self.is_canable()) {
            (false, _) => (self.firmware.rates, self.firmware.takes_registers),
            (true, true) => (CANABLE_RATES, false),
            (true, false) => (&RATES[..], true),
        };
        // 83,300 means 83,333.
        let is_it = |rate: &u32| *rate > 0 && rate.abs_diff(bitrate) <= rate / 1000;
        if let Some(number) = rates.iter().position(is_it) {
            return Ok(format!("S{number:X}"));
        }
        // A silent adapter that ignored `s` would join the bus at another rate, and disturb it.
        if self.acknowledges && takes_registers {
            return timing::registers(bitrate).map(|[btr0, btr1]| format!("s{btr0:02X}{btr1:02X}"));
        }
        let mut rates = Vec::from_iter(rates.iter().filter(|rate| **rate > 0));
        rates.sort();
        Err(Error::argument(format!(
            "this adapter cannot be relied on to make {bitrate} bit/s; its rates are {}",
            Vec::from_iter(rates.iter().map(|rate| rate.to_string())).join(", ")
        )))
    }

    /// The commands that join the bus, once the rate is set.
    pub fn opening(&self, config: &Config) -> Result<&'static [&'static str]> {
        let message = match self.firmware.listen {
            _ if !config.listen_only => return Ok(self.firmware.join),
            _ if self.is_first_revision && self.is_canable() => return Ok(&["M1", "O"]),
            _ if self.is_first_revision => return Ok(&["L"]),
            Some(commands) => return Ok(commands),
            None if self.is_known() => format!(
                "this adapter's firmware ({}) cannot listen only: it would acknowledge frames",
                self.firmware.name
            ),
            None => "this adapter's firmware is not known to listen only, and some join as active \
                     nodes when asked to; if you know that it follows Lawicel's manual, add the \
                     option firmware=lawicel"
                .to_owned(),
        };
        Err(Error::new(ErrorKind::Unsupported, message))
    }

    pub fn check_frame(&self, frame: &Frame) -> Result<()> {
        if self.firmware.extends_remote_ids && frame.is_remote() && !frame.is_extended() {
            let message = format!("this adapter's firmware would send {frame} with a 29-bit id");
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        Ok(())
    }

    pub fn pace(&self, bitrate: u32) -> Pace {
        match (self.firmware.sending, self.receipt) {
            (Sending::Paced(room), _) => Pace::limited(bitrate, room),
            (Sending::Single, _) => Pace::limited(bitrate, 1),
            (_, Receipt::Nothing) => Pace::limited(bitrate, 8),
            (Sending::Queues(frames), _) => Pace::free(bitrate, frames),
            (Sending::OneShot, _) => Pace::free(bitrate, 1),
        }
    }
}
