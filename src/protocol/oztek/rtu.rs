//! Modbus RTU frames that carry the bootloader's messages, as bytes.

use super::wire::CRC;

const READ_REGISTERS: u8 = 0x03;
const WRITE_REGISTERS: u8 = 0x10;
const EXCEPTION: u8 = 0x80;
const REPLY_REGISTER: u8 = 1;
const COMMAND_REGISTER: u8 = 5;
/// What a write puts around its message.
pub(super) const WRITE_OVERHEAD: usize = 9;
/// Several times the longest frame.
const MAX_PENDING: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Response {
    /// The command registers were written.
    Written,
    /// The reply registers, in the order of a message.
    Registers([u8; 8]),
    Exception(u8),
}

fn seal(mut frame: Vec<u8>) -> Vec<u8> {
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

/// Writes a message to the command registers, each of which has the earlier byte in its low half.
pub(super) fn write_command(slave: u8, message: &[u8]) -> Vec<u8> {
    let registers = message.len().div_ceil(2) as u8;
    // Assumed: the byte count is there as the standard has it, though the document's table lacks it.
    let mut frame = vec![slave, WRITE_REGISTERS, 0, COMMAND_REGISTER, 0, registers, 2 * registers];
    frame.extend(message.chunks(2).flat_map(|pair| [*pair.get(1).unwrap_or(&0), pair[0]]));
    seal(frame)
}

pub(super) fn read_reply(slave: u8) -> Vec<u8> {
    seal(vec![slave, READ_REGISTERS, 0, REPLY_REGISTER, 0, 4])
}

/// Takes the next response to `request` out of `pending`, past noise, other stations' frames,
/// responses of the other kind, and the request's own echo.
///
/// Frames are found by content, because USB and TCP hide the silence between them.
pub(super) fn take_response(pending: &mut Vec<u8>, request: &[u8]) -> Option<Response> {
    let mut at = 0;
    // What may be the start of an echo is left until the rest comes: its data can look like anything.
    while at < pending.len() {
        let rest = &pending[at..];
        if rest.starts_with(request) {
            pending.drain(..at + request.len());
            at = 0;
        } else if request.starts_with(rest) {
            break;
        } else if let Some((response, length)) = response_at(rest, request) {
            pending.drain(..at + length);
            return Some(response);
        } else {
            at += 1;
        }
    }
    pending.drain(..pending.len().saturating_sub(MAX_PENDING));
    None
}

fn response_at(bytes: &[u8], request: &[u8]) -> Option<(Response, usize)> {
    let (response, length) = match *bytes {
        [slave, function, ..] if slave != request[0] || function & !EXCEPTION != request[1] => {
            return None;
        }
        [_, WRITE_REGISTERS, ..] if bytes.starts_with(&request[..6]) => (Response::Written, 8),
        [_, READ_REGISTERS, 8, b, a, d, c, f, e, h, g, ..] => {
            (Response::Registers([a, b, c, d, e, f, g, h]), 13)
        }
        [_, EXCEPTION..=u8::MAX, code, ..] => (Response::Exception(code), 5),
        _ => return None,
    };
    // The CRC of a frame together with its own CRC is zero.
    (CRC.checksum(bytes.get(..length)?) == 0).then_some((response, length))
}
