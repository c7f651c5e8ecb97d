//! What the text formats share: encodings, lines and hex digits.

use std::borrow::Cow;

use super::{Fault, Parsed};
use crate::text::hex;

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    /// UTF-8 or a code page.
    Narrow,
    Utf16(fn([u8; 2]) -> u16),
    Utf32(fn([u8; 4]) -> u32),
}

impl Encoding {
    /// Records are ASCII, so without a byte-order mark the zero bytes give the encoding away.
    pub fn of(head: &[u8]) -> Self {
        match head {
            [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => Self::Utf32(u32::from_le_bytes),
            [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => Self::Utf32(u32::from_be_bytes),
            [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => Self::Utf16(u16::from_le_bytes),
            [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => Self::Utf16(u16::from_be_bytes),
            _ => Self::Narrow,
        }
    }

    /// Turns UTF-16 and UTF-32 into UTF-8, and leaves everything else alone.
    pub fn decode(self, bytes: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Self::Narrow => Cow::Borrowed(bytes),
            Self::Utf16(code) => narrow(bytes, |unit| code(unit).into()),
            Self::Utf32(code) => narrow(bytes, code),
        }
    }
}

fn narrow<const N: usize>(bytes: &[u8], code: impl Fn([u8; N]) -> u32) -> Cow<'static, [u8]> {
    let characters = bytes.as_chunks().0.iter().map(|&unit| char::from_u32(code(unit)));
    let text: String = characters.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect();
    Cow::Owned(text.into_bytes())
}

/// The trimmed lines that are neither blank nor comments.
pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    all_lines(text).filter(|line| is_content(line))
}

pub(super) fn is_content(line: &[u8]) -> bool {
    !line.is_empty() && !is_comment(line)
}

/// Each line that an editor shows, trimmed.
pub(super) fn all_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = text;
    std::iter::from_fn(move || {
        if rest.is_empty() {
            return None;
        }
        let length = rest.iter().position(|&c| c == b'\n' || c == b'\r').unwrap_or(rest.len());
        let (line, tail) = rest.split_at(length);
        rest = match tail {
            // CR CR LF is what a second conversion to Windows line ends leaves.
            [b'\r', b'\r', b'\n', next @ ..] | [b'\r', b'\n', next @ ..] | [_, next @ ..] => next,
            [] => tail,
        };
        Some(trim(line))
    })
}

/// White space, the padding of files and of erased memory, and the control characters that frame a
/// transfer to a programmer: STX, ETX, EOT, and DC1 to DC4.
fn is_filler(c: u8) -> bool {
    matches!(c, b' ' | b'\t' | 0x0C | 0xA0 | 0 | 0x1A | 0x7F | 0xFF | 0x02..=0x04 | 0x11..=0x14)
}

/// Strips filler, byte-order marks and the invisible spaces of pasted text.
pub(super) fn trim(mut line: &[u8]) -> &[u8] {
    loop {
        line = match line {
            [0xC2, 0xA0, rest @ ..]
            | [0xEF, 0xBB, 0xBF, rest @ ..]
            | [0xE2, 0x80, 0x8B, rest @ ..]
            | [rest @ .., 0xEF, 0xBB, 0xBF]
            | [rest @ .., 0xE2, 0x80, 0x8B]
            | [rest @ .., 0xC2, 0xA0] => rest,
            [c, rest @ ..] if is_filler(*c) => rest,
            [rest @ .., c] if is_filler(*c) => rest,
            _ => return line,
        };
    }
}

pub(super) fn is_comment(line: &[u8]) -> bool {
    match line {
        // A record whose first character was damaged must not vanish as a comment.
        [b';' | b'#', rest @ ..] => !is_record_body(rest),
        _ => line.starts_with(b"//"),
    }
}

/// The hex digits of the shortest record.
pub(super) const SHORTEST: usize = "9030000FC".len();

/// Whether this could be all of a record after its first character.
pub(super) fn is_record_body(text: &[u8]) -> bool {
    text.len() >= SHORTEST && text.iter().all(u8::is_ascii_hexdigit)
}

/// Names a character without passing it on raw.
pub(super) fn describe(c: u8) -> String {
    match c {
        b' '..=b'~' => format!("'{}'", char::from(c)),
        _ => format!("byte 0x{c:02X}"),
    }
}

const NOT_HEX: u8 = 0xFF;

static DIGITS: [u8; 256] = {
    let mut table = [NOT_HEX; 256];
    let mut c = 0;
    while c < table.len() {
        if let Some(value) = (c as u8 as char).to_digit(16) {
            table[c] = value as u8;
        }
        c += 1;
    }
    table
};

/// The byte that two hex digits at the start of `digits` give.
pub(super) fn count_byte(digits: &[u8]) -> usize {
    let digit = |at| digits.get(at).map_or(0, |c: &u8| usize::from(DIGITS[usize::from(*c)] & 0xF));
    digit(0) << 4 | digit(1)
}

/// The framing of a record in hex: a count byte first and a checksum byte last.
pub(super) struct Framing {
    /// The bytes that the count leaves out, itself included.
    pub uncounted: usize,
    /// What all the bytes add up to.
    pub sum: u8,
}

/// Room for the longest record of either format.
pub(super) type RecordBuffer = [u8; 260];

impl Framing {
    /// Checks a record's digits, length and checksum. Gives the bytes between count and checksum,
    /// and the rest of the line.
    pub fn unpack<'a, 'b>(
        &self,
        line: &'b [u8],
        buffer: &'a mut RecordBuffer,
    ) -> Parsed<(&'a [u8], &'b [u8])> {
        let length = count_byte(line) + self.uncounted;
        let (digits, rest) = line.split_at(line.len().min(2 * length));
        let (mut seen, mut sum) = (0, 0u8);
        for (byte, &[high, low]) in buffer.iter_mut().zip(digits.as_chunks().0) {
            let (high, low) = (DIGITS[usize::from(high)], DIGITS[usize::from(low)]);
            seen |= high | low;
            *byte = high << 4 | low;
            sum = sum.wrapping_add(*byte);
        }
        if seen == NOT_HEX || digits.len() != 2 * length {
            return Err(misshapen(digits, 2 * length));
        }
        let [_count, body @ .., checksum] = &buffer[..length] else {
            return Err(Fault::new("the record's byte count leaves no room for a checksum"));
        };
        if sum != self.sum {
            // A wrong count spoils the checksum too, and is then the better thing to name.
            check_rest(rest, false)?;
            let expected = checksum.wrapping_add(self.sum).wrapping_sub(sum);
            return Err(Fault::new(format!("checksum is {checksum:02X}, expected {expected:02X}")));
        }
        Ok((body, rest))
    }

    /// A record in hex, with its count before `body` and its checksum after.
    pub fn pack(&self, body: &[u8]) -> String {
        let count =
            u8::try_from(body.len() + 2 - self.uncounted).expect("the data fits one record");
        let mut bytes = [&[count], body].concat();
        bytes.push(bytes.iter().fold(self.sum, |rest, &byte| rest.wrapping_sub(byte)));
        hex(&bytes)
    }
}

fn misshapen(digits: &[u8], wanted: usize) -> Fault {
    let found = digits.len();
    Fault::new(match digits.iter().find(|c| !c.is_ascii_hexdigit()) {
        Some(&c) => format!("{} is not a hex digit", describe(c)),
        None if found < 2 => "the record is cut off before its byte count".into(),
        None => format!("the record is cut off after {found} of its {wanted} hex digits"),
    })
}

/// Fails unless `rest`, which follows a record's checksum, may stand there: another record, a
/// comment or, after an end record, a remark.
pub(super) fn check_rest(rest: &[u8], is_end: bool) -> Parsed<&[u8]> {
    let trimmed = trim(rest);
    let is_apart = trimmed.first() != rest.first();
    let is_next = matches!(trimmed, [] | [b':', ..] | [b'S' | b's', b'0'..=b'9', ..]);
    let is_padding = trimmed.iter().all(|c| b"Ff".contains(c));
    if is_next || is_comment(trimmed) || is_end && (is_apart || is_padding) {
        return Ok(rest);
    }
    Err(Fault::new(format!(
        "the record is longer than its byte count says: {} follows the checksum",
        describe(rest[0])
    )))
}

/// Reads up to four bytes, high byte first.
pub(super) fn big_endian(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u32::from(byte))
}
