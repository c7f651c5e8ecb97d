//! How a probe knows a USB-2-X, in bytes that may start anywhere and hold junk.

use super::wire::{self, id};

/// Empty S0 records, which the loader only checks. The second has a wrong checksum.
/// Assumed: the requests before them do not put the loader out of step.
pub(crate) const LOADER_QUESTIONS: [&[u8]; 2] = [b"S0030000FC", b"S0030000FD"];
/// The firmware version, without a reset. Its STX would end the loader.
pub(crate) const QUESTION: &[u8] = &[0x02, 0xFF, 0xF0, 0xF1, 0x00, 0xFE, 0xF0, 0x03];

pub(crate) fn is_heard(heard: &[u8]) -> bool {
    has_packet(heard, &[id::CAN_DATA, id::SPI_DATAGRAM, id::VERSION_DATA])
}

/// The loader's version for a good record, then "wrong checksum" for a bad one.
pub(crate) fn is_loader(answers: &[u8]) -> bool {
    matches!(answers, [.., 0..0x80, 0x83])
}

pub(crate) fn has_answered(heard: &[u8]) -> bool {
    has_packet(heard, &[id::VERSION_DATA])
}

fn has_packet(heard: &[u8], ids: &[u8]) -> bool {
    let mut has = false;
    wire::Decoder::default().feed(heard, |found| {
        has |= matches!(found, wire::Found::Packet(id, _) if ids.contains(&id));
    });
    has
}
