//! The messages of Oztek's bootloader in words, in Modbus frames and in CAN frames.

use super::{JUNK, words};
use crate::can::Frame;
use crate::link::trace::{Dialect, Side};
use crate::protocol::oztek::CRC;
use crate::text::hex;

const CAN_ID: u32 = 0x0B08_1880;
const READ: u8 = 0x03;
const WRITE: u8 = 0x10;
const EXCEPTION: u8 = 0x80;

/// What a frame means, if it has the bootloader's usual id.
pub(super) fn can_message(frame: &Frame) -> Option<String> {
    message(frame.data()).filter(|_| frame.id() == CAN_ID)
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

/// Registers hold the earlier byte of a message in their low half.
fn registers(bytes: &[u8]) -> String {
    let swapped: Vec<_> = bytes.chunks(2).flat_map(|pair| pair.iter().rev().copied()).collect();
    message(&swapped).unwrap_or_else(|| hex(bytes))
}

/// The length of the frame that `bytes` start with, or 0 if they start none. Either side may carry
/// a request, since a two-wire line echoes it.
fn frame_length(bytes: &[u8]) -> Option<usize> {
    let counted = |at: usize| bytes.get(at).map(|count| at + 3 + usize::from(*count));
    let lengths = match *bytes.get(1)? {
        READ => [Some(8), counted(2).filter(|length| *length > 5).or(Some(8))],
        WRITE => [Some(8), counted(6)],
        function if matches!(function ^ EXCEPTION, READ | WRITE) => [Some(5); 2],
        _ => return Some(0),
    };
    for length in lengths {
        // The CRC of a frame together with its own CRC is zero.
        if CRC.checksum(bytes.get(..length?)?) == 0 {
            return length;
        }
    }
    Some(0)
}

pub(super) struct Modbus;

impl Dialect for Modbus {
    fn measure(&mut self, _from: Side, bytes: &[u8]) -> Option<usize> {
        let is_junk = |at: &usize| frame_length(&bytes[*at..]) == Some(0);
        match frame_length(bytes)? {
            0 => Some(1 + (1..bytes.len().min(32)).take_while(is_junk).count()),
            length => Some(length),
        }
    }

    fn describe(&mut self, from: Side, frame: &[u8]) -> String {
        if frame.len() < 5 || frame_length(frame) != Some(frame.len()) {
            return JUNK.to_owned();
        }
        let (is_request, meaning) = match frame[1..frame.len() - 2] {
            [READ, a, b, c, d] => {
                let [first, count] = [[a, b], [c, d]].map(u16::from_be_bytes);
                (true, format!("read {count} registers from {first}"))
            }
            [READ, _, ref values @ ..] => (false, words("registers:", &registers(values))),
            [WRITE, _, _, _, _] => (false, "written".to_owned()),
            [WRITE, _, _, _, _, _, ref values @ ..] => (true, words("write", &registers(values))),
            _ => (false, format!("exception {}", frame[2])),
        };
        let echo = if is_request && from == Side::Device { "echo of " } else { "" };
        format!("{echo}slave {} {meaning}", frame[0])
    }
}
