//! The bootloader's messages in words, for listing a trace.

use super::options::CAN_ID;
use crate::can::Frame;

/// What a frame means, if it has the bootloader's usual id.
pub(crate) fn of_frame(frame: &Frame) -> Option<String> {
    let meaning = message(frame.data()).filter(|_| frame.id() == CAN_ID)?;
    Some(format!("Oztek {meaning}"))
}

/// Registers hold the earlier byte of a message in their low half.
pub(crate) fn of_registers(bytes: &[u8]) -> Option<String> {
    message(&Vec::from_iter(bytes.chunks(2).flat_map(|pair| pair.iter().rev().copied())))
}

fn message(bytes: &[u8]) -> Option<String> {
    let name = match *bytes.first_chunk::<8>()? {
        [0xFF, code, counter, ..] => {
            let result = match code {
                0x00 => "accepted".to_owned(),
                0x10 => "busy".to_owned(),
                _ => format!("refused with 0x{code:02X}"),
            };
            return Some(format!("reply {counter}: {result}"));
        }
        [0x01, ..] => "CONNECT",
        [0x02, ..] => "SET_MTA",
        [0x03, ..] => "DOWNLOAD",
        [0x07, ..] => "DISCONNECT",
        [0x0E, ..] => "BUILD_CHECKSUM",
        [0x10, ..] => "CLEAR_MEMORY",
        [0x13, ..] => "UNLOCK",
        [0x21, ..] => "ACTION_SERVICE",
        [0x23, ..] => "DOWNLOAD_6",
        [0x30, ..] => "PROGRAM_SRECORD",
        _ => return None,
    };
    Some(format!("command {}: {name}", bytes[1]))
}
