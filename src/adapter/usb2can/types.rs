//! The values that a USB2CAN's commands take and give.

use super::wire::command::*;
use std::fmt;

/// The firmware's working mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// The bootloader runs, as after plugging in.
    #[default]
    Boot = 0,
    /// The controller is off the bus and can be set up.
    Config = 1,
    /// Frames are sent and received.
    Normal = 2,
    /// Written frames come back as received ones, and do not reach the bus.
    Loopback = 3,
}

impl Mode {
    pub(crate) const ALL: [Self; 4] = [Self::Boot, Self::Config, Self::Normal, Self::Loopback];

    pub(super) fn from_wire(value: u8) -> Self {
        Self::ALL[usize::from(value & 3)]
    }

    pub(super) fn command(self) -> u8 {
        [BOOT_MODE, CONFIG_MODE, NORMAL_MODE, LOOPBACK_MODE][self as usize]
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(&format!("{self:?}").to_uppercase())
    }
}

/// The adapter's identity. It prints as the adapter gives it, such as `HW0003FW0016`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version(String);

impl Version {
    pub(super) fn from_wire(bytes: &[u8]) -> Self {
        let shown = |byte: &u8| if byte.is_ascii_graphic() { char::from(*byte) } else { '?' };
        Self(bytes.iter().map(shown).collect())
    }

    /// The hardware revision, such as `HW0003`.
    pub(super) fn hardware(&self) -> Option<&str> {
        Some(self.0.split_once("FW")?.0)
    }

    /// The firmware series: the digit after `FW`.
    pub fn series(&self) -> Option<u8> {
        Some(self.0.split_once("FW")?.1.chars().next()?.to_digit(10)? as u8)
    }

    /// Whether the firmware can send a table of frames by itself.
    pub fn has_sync_messages(&self) -> bool {
        matches!(self.series(), Some(1 | 4 | 6))
    }

    /// Whether received frames are stamped by the adapter, to 250 µs.
    pub fn has_timestamps(&self) -> bool {
        matches!(self.series(), Some(5 | 6))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(&self.0)
    }
}

/// The commands for the firmware's table of frames that it sends by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncCommand {
    /// WRITE_SYNC_MESSAGE.
    Write,
    /// READ_SYNC_MESSAGE.
    Read,
    /// SEND_SYNC_MESSAGE.
    Send,
    /// DISABLE_SYNC_MESSAGE.
    Disable,
    /// DISABLE_ALL_SYNC.
    DisableAll,
    /// ENABLE_SYNC_MESSAGE.
    Enable,
    /// SET_PERIOD_SYNC_MESSAGE.
    SetPeriod,
    /// SUPPORTED_SYNC_MESSAGE.
    Supported,
}

impl SyncCommand {
    pub(super) fn wire(self) -> (u8, &'static str) {
        match self {
            Self::Write => (WRITE_SYNC_MESSAGE, "WRITE_SYNC_MESSAGE"),
            Self::Read => (READ_SYNC_MESSAGE, "READ_SYNC_MESSAGE"),
            Self::Send => (SEND_SYNC_MESSAGE, "SEND_SYNC_MESSAGE"),
            Self::Disable => (DISABLE_SYNC_MESSAGE, "DISABLE_SYNC_MESSAGE"),
            Self::DisableAll => (DISABLE_ALL_SYNC, "DISABLE_ALL_SYNC"),
            Self::Enable => (ENABLE_SYNC_MESSAGE, "ENABLE_SYNC_MESSAGE"),
            Self::SetPeriod => (SET_PERIOD_SYNC_MESSAGE, "SET_PERIOD_SYNC_MESSAGE"),
            Self::Supported => (SUPPORTED_SYNC_MESSAGE, "SUPPORTED_SYNC_MESSAGE"),
        }
    }
}
