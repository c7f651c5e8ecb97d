//! The USB-2-X's packets in words.

use super::wire::{self, ACK, DLE, Decoder, ETX, Found, NAK, STX, id};
use crate::adapter::dissector::{Annotations, JUNK, text, words};
use crate::link::trace::{Answer, Dialect, Poll, Side};
use crate::text::hex;

/// More than an S-record takes, and than a packet with every byte escaped.
const LONGEST: usize = 600;

/// The checksum of a packet with no payload.
const fn sum(id: u8) -> [u8; 2] {
    let sum = id.wrapping_add(0xF0).wrapping_add(0xF0);
    [0xF0 | sum >> 4, 0xF0 | sum & 0x0F]
}

/// A read that gets an ACK and then a response, which is empty if nothing waits.
macro_rules! read_poll {
    ($read:path, $data:path) => {
        Poll {
            request: &[STX, $read, 0xF0, 0xF0, sum($read)[0], sum($read)[1], ETX],
            answer: Some(|reply| match reply {
                [ACK] => Answer::Part,
                [NAK] | [STX, $data, ..] => Answer::Complete,
                _ => Answer::Unrelated,
            }),
            no_news: Some(&[ACK, STX, $data, 0xF0, 0xF0, sum($data)[0], sum($data)[1], ETX]),
        }
    };
}

static POLLS: [Poll; 6] = [
    Poll {
        request: wire::WRONG_CHECKSUM,
        answer: Some(|reply| (reply == [NAK]).into()),
        no_news: Some(&[NAK]),
    },
    Poll {
        request: super::signature::QUESTION,
        answer: Some(|reply| match reply {
            [ACK] => Answer::Part,
            [NAK | wire::NO_FIRMWARE] | [STX, id::VERSION_DATA, ..] => Answer::Complete,
            _ => Answer::Unrelated,
        }),
        no_news: None,
    },
    // There is one for each response, and so for each poll.
    Poll { request: &[ACK], answer: None, no_news: None },
    read_poll!(id::CAN_READ, id::CAN_DATA),
    read_poll!(id::SPI_READ, id::SPI_DATAGRAM),
    read_poll!(id::RS485_READ, id::RS485_DATA),
];

pub(super) struct Dissector {
    annotations: Annotations,
    /// The host last sent an S-record, which the loader answers with a byte of any value.
    awaits_status: bool,
}

impl Dissector {
    pub fn new(annotations: Annotations) -> Self {
        Self { annotations, awaits_status: false }
    }
}

/// The length of the packet, whole or damaged, that `bytes` start with.
fn packet_length(bytes: &[u8]) -> Option<usize> {
    let mut is_escaped = false;
    for (at, &byte) in bytes.iter().enumerate().take(LONGEST).skip(1) {
        match byte {
            _ if is_escaped => {}
            ETX => return Some(at + 1),
            STX | ACK | NAK => return Some(at),
            _ => {}
        }
        is_escaped = byte == DLE && !is_escaped;
    }
    (bytes.len() >= LONGEST).then_some(LONGEST)
}

fn record_length(bytes: &[u8]) -> Option<usize> {
    let count = std::str::from_utf8(bytes.get(2..4)?).ok();
    let count = count.and_then(|count| u8::from_str_radix(count, 16).ok());
    Some(count.map_or(1, |count| 4 + 2 * usize::from(count))).filter(|all| *all <= bytes.len())
}

impl Dialect for Dissector {
    fn measure(&mut self, from: Side, bytes: &[u8]) -> Option<usize> {
        match (from, bytes) {
            (Side::Device, _) if self.awaits_status => Some(1),
            (_, [STX, ..]) => packet_length(bytes),
            (Side::Host, [b'S', ..]) => record_length(bytes),
            (_, [DLE, ACK | NAK, ..]) => Some(2),
            _ => Some(1),
        }
    }

    fn describe(&mut self, from: Side, message: &[u8]) -> String {
        let is_record = from == Side::Host && matches!(message, [b'S', _, ..]);
        let is_status =
            std::mem::replace(&mut self.awaits_status, is_record) && from == Side::Device;
        let mut meaning = JUNK.to_owned();
        match message {
            _ if is_record => meaning = format!("S-record {}", text(&message[..2])),
            _ if is_status => meaning = format!("loader status {}", hex(message)),
            [STX] if from == Side::Host => meaning = "STX".to_owned(),
            _ => Decoder::default().feed(message, |found| match found {
                Found::Ack => meaning = "ACK".to_owned(),
                Found::Nak => meaning = "NAK".to_owned(),
                Found::Packet(id, payload) => meaning = packet(id, payload, self.annotations),
                Found::Damaged(id, _) => meaning = format!("damaged {}", name(id)),
                Found::Stray(_) => {}
            }),
        }
        meaning
    }

    /// The version tells of a reset only once.
    fn repeat(&self, answer: &[u8]) -> Vec<u8> {
        let mut again = answer.to_vec();
        Decoder::default().feed(answer, |found| {
            if let Found::Packet(id::VERSION_DATA, [1, text @ ..]) = found {
                again =
                    [vec![ACK], wire::packet(id::VERSION_DATA, &[&[0], text].concat())].concat();
            }
        });
        again
    }

    fn polls(&self) -> &'static [Poll] {
        &POLLS
    }
}

fn name(id: u8) -> &'static str {
    match id {
        id::I2C_DATA => "I2C data",
        id::CAN_DATA => "CAN data",
        id::LIN_DATA => "LIN data",
        id::SPI_DATA => "SPI data",
        id::SPI_DATAGRAM => "SPI datagram",
        id::SPI_TIMESTAMP => "SPI timestamp",
        id::RS485_DATA => "RS-485 data",
        id::VERSION_DATA => "version data",
        command => wire::describe(command).0,
    }
}

fn packet(id: u8, payload: &[u8], annotations: Annotations) -> String {
    let frame = match (id, payload) {
        (id::CAN_WRITE, frame) | (id::CAN_DATA, [_, _, _, _, _, frame @ ..]) => wire::frame(frame),
        (id::VERSION_DATA, [first, version @ ..]) => {
            return format!("{} {first:02X} {}", name(id), text(version));
        }
        _ => None,
    };
    words(name(id), &frame.map_or_else(|| hex(payload), |frame| annotations.frame_words(&frame)))
}
