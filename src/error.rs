//! The one error type, and the kinds that callers branch on.

use std::fmt::Display;
use std::io;

/// The result of every fallible call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. Each kind is one `BBUS_ERR_` status in C.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A value is malformed or out of range. Nothing was sent.
    Argument,
    /// A C handle is stale, or was never valid.
    Handle,
    /// Nothing arrived in time.
    Timeout,
    /// The device was closed before or during the call.
    Closed,
    /// The device, the link or this build lacks the function.
    Unsupported,
    /// The call conflicts with the device's present settings.
    State,
    /// The port, device or file does not exist.
    NotFound,
    /// Another program, handle or job holds the port or the target.
    Busy,
    /// The operating system denied access.
    Permission,
    /// The link was lost, as when the cable is pulled.
    Disconnected,
    /// Any other failure of the operating system.
    Io,
    /// The device answered with something that its protocol does not allow.
    Protocol,
    /// The device understood the request and refused it or reported a failure.
    Refused,
    /// The caller's buffer is too short.
    Buffer,
    /// Frames that a write accepted did not all reach the bus.
    NotSent,
    /// The call or job was cancelled.
    Cancelled,
    /// A firmware file is malformed, or does not fit the target.
    Image,
    /// The target does not hold what was written to it.
    Verify,
    /// The operation is risky and the caller has not confirmed it.
    Unconfirmed,
    /// A job ended because the target did not answer. `Timeout` would mean that it still runs.
    NoAnswer,
    /// A bug in this library. The host program can carry on.
    Internal,
}

/// A failure, with a message that says what happened, where, and what to try.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    device_code: Option<u8>,
}

impl Error {
    /// An error with the given message.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), device_code: None }
    }

    /// Why the call failed.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The result code that the device itself gave, where its protocol has one.
    pub fn device_code(&self) -> Option<u8> {
        self.device_code
    }

    pub(crate) fn argument(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Argument, message)
    }

    /// Wraps a failure of the operating system, keeping the kinds that callers can act on.
    pub(crate) fn io(doing: impl Display, error: &io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::NotFound => ErrorKind::NotFound,
            io::ErrorKind::PermissionDenied => ErrorKind::Permission,
            io::ErrorKind::ResourceBusy | io::ErrorKind::AddrInUse => ErrorKind::Busy,
            io::ErrorKind::TimedOut => ErrorKind::Timeout,
            _ => ErrorKind::Io,
        };
        Self::new(kind, format!("{doing}: {error}"))
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.kind = kind;
        self
    }

    pub(crate) fn with_device_code(mut self, code: u8) -> Self {
        self.device_code = Some(code);
        self
    }

    /// Puts the device or file in front of the message, unless it is there already.
    pub(crate) fn at(mut self, place: &str) -> Self {
        if !self.message.starts_with(place) {
            self.message = format!("{place}: {}", self.message);
        }
        self
    }

    /// Undoes `at`, for a message that goes inside another.
    pub(crate) fn without_place(mut self, place: &str) -> Self {
        if let Some(rest) =
            self.message.strip_prefix(place).and_then(|rest| rest.strip_prefix(": "))
        {
            self.message = rest.to_owned();
        }
        self
    }

    /// Adds a consequence or advice after the message.
    pub(crate) fn and(mut self, more: impl Display) -> Self {
        self.message = format!("{}; {more}", self.message);
        self
    }
}

/// Runs `work`, turning a panic into an `Internal` error.
pub(crate) fn catch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
        Err(Error::new(ErrorKind::Internal, format!("internal error: {text}; please report this")))
    })
}
