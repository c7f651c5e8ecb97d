//! What the kinds' trace dissectors share.

use crate::can::Frame;

pub(super) const JUNK: &str = "junk";

/// What the protocols that run over an adapter make of its data. The table of kinds supplies it.
#[derive(Clone, Copy)]
pub(crate) struct Annotations {
    pub frame: fn(&Frame) -> Option<String>,
    /// Of the values of Modbus registers.
    pub registers: fn(&[u8]) -> Option<String>,
}

impl Annotations {
    /// A frame in `cansend` syntax, with its meaning if it has one.
    pub(super) fn frame_words(self, frame: &Frame) -> String {
        match (self.frame)(frame) {
            Some(meaning) => format!("{frame} ({meaning})"),
            None => frame.to_string(),
        }
    }
}

/// Joins what is not empty.
pub(super) fn words(name: &str, details: &str) -> String {
    format!("{name} {details}").trim_end().to_owned()
}

/// Bytes that are meant as text.
pub(super) fn text(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes.escape_ascii())
}
