//! The USB2CAN's packets in words.

use super::flow::{CRITICAL_LIMIT, FIRST_LIMITS, READY_LIMIT};
use super::sja1000::{register::*, status};
use super::wire::{self, Decoder, Found, MAX_DATA, START, command::*, error::*, extended::*};
use crate::adapter::dissector::{Annotations, JUNK, text, words};
use crate::link::trace::{Dialect, Place, Poll, Side};
use crate::text::hex;

/// Two of the longest packets, which is as far as the decoder looks.
const LOOKAHEAD: usize = 2 * (3 + MAX_DATA);

/// The name of the constant that has this value, or else the value in hex.
macro_rules! name_of {
    ($value:expr; $($name:ident),*) => {
        match $value {
            $($name => stringify!($name).to_owned(),)*
            other => format!("0x{other:02X}"),
        }
    };
}

macro_rules! register_poll {
    ($register:ident) => {
        Poll {
            request: &[START, READ_REG, 1, $register],
            answer: Some(|reply| matches!(reply, [START, READ_REG, 2, $register, _]).into()),
            no_news: None,
        }
    };
}

/// A write that older traces lack in some place. Its reply is the echo.
macro_rules! setting {
    ($command:ident, $register:ident, $value:literal) => {
        Poll {
            request: &[START, $command, 2, $register, $value],
            answer: Some(|reply| matches!(reply, [START, $command, _, $register, ..]).into()),
            no_news: Some(&[START, $command, 2, $register, $value]),
        }
    };
}

const ECHO: &[u8] = &[START, USB_LOOPBACK, 0];

static POLLS: [Poll; 15] = [
    Poll {
        request: &[START, GET_MODE, 0],
        answer: Some(|reply| matches!(reply, [START, GET_MODE, 1, _]).into()),
        no_news: None,
    },
    Poll { request: ECHO, answer: Some(|reply| (reply == ECHO).into()), no_news: Some(ECHO) },
    register_poll!(SR),
    register_poll!(TXERR),
    register_poll!(RXERR),
    register_poll!(MOD),
    setting!(WRITE_REG, CDR, 0xC0),
    setting!(WRITE_REG, TXERR, 0),
    setting!(WRITE_REG, RXERR, 0),
    setting!(WRITE_READ_REG, TXERR, 0),
    setting!(WRITE_READ_REG, RXERR, 0),
    Poll::unanswered(&[START, COMMAND, 2, TRANSMIT_CRITICAL_LIMIT, CRITICAL_LIMIT]),
    Poll::unanswered(&[START, COMMAND, 2, TRANSMIT_READY_LIMIT, READY_LIMIT]),
    Poll::unanswered(&[START, COMMAND, 2, TRANSMIT_CRITICAL_LIMIT, FIRST_LIMITS.0]),
    Poll::unanswered(&[START, COMMAND, 2, TRANSMIT_READY_LIMIT, FIRST_LIMITS.1]),
];

pub(super) struct Dissector(pub Annotations);

/// The length of what the driver's own decoder finds first, and whether that is a packet.
fn first_found(bytes: &[u8]) -> Option<(usize, bool)> {
    let (mut decoder, mut first) = (Decoder::default(), None);
    decoder.undocumented = true;
    decoder.feed(&bytes[..bytes.len().min(LOOKAHEAD)], |found| {
        first.get_or_insert(match found {
            Found::Packet(_, data) => (3 + data.len(), true),
            Found::Junk(count) => (count, false),
        });
    });
    first
}

impl Dialect for Dissector {
    fn measure(&mut self, from: Side, bytes: &[u8]) -> Option<usize> {
        match (from, bytes) {
            (Side::Device, _) => first_found(bytes).map(|(length, _)| length),
            (_, [START] | [START, _]) => None,
            (_, [START, _, length, data @ ..]) => {
                data.get(..(*length).into()).map(|data| 3 + data.len())
            }
            _ => Some(1),
        }
    }

    fn describe(&mut self, from: Side, message: &[u8]) -> String {
        match *message {
            [START, command, _, ref data @ ..]
                if from == Side::Host || first_found(message) == Some((message.len(), true)) =>
            {
                let name = name_of!(command;
                    USB_LOOPBACK, BOOT_MODE, CONFIG_MODE, NORMAL_MODE, LOOPBACK_MODE, GET_MODE,
                    BUS_OFF, ERROR, READ_REG, WRITE_REG, WRITE_READ_REG, BITMOD_REG, BITMOD_READ_REG, COMMAND,
                    FW_VERSION, TIMESTAMP, READ_MESSAGE_TS, WRITE_MESSAGE, READ_MESSAGE, WRITE_SYNC_MESSAGE,
                    READ_SYNC_MESSAGE, SEND_SYNC_MESSAGE, DISABLE_SYNC_MESSAGE, DISABLE_ALL_SYNC,
                    ENABLE_SYNC_MESSAGE, SET_PERIOD_SYNC_MESSAGE, SUPPORTED_SYNC_MESSAGE, READ_TEC,
                    READ_REC, READ_RST, WRITE_INSTRUCTION);
                words(&name, &details(command, data, self.0))
            }
            _ if message.iter().all(|byte| *byte == 0xFF) => "padding".to_owned(),
            _ => JUNK.to_owned(),
        }
    }

    fn implied(&self, request: &[u8], place: Place) -> Option<Vec<u8>> {
        let (register, value) = match (request, place.before, place.after) {
            ([_, READ_REG, _, MOD], [.., START, WRITE_REG, 2, MOD, value], _) => (MOD, *value),
            // The recorded host went on sending here, so this one must not wait for room.
            ([_, READ_REG, _, SR], _, [START, WRITE_MESSAGE, ..]) => {
                let last = place.last.and_then(<[u8]>::last).unwrap_or(&0);
                (SR, last & !status::TRANSMITTING | status::SENT | status::BUFFER_FREE)
            }
            _ => return None,
        };
        Some(wire::packet(READ_REG, &[register, value]))
    }

    fn polls(&self) -> &'static [Poll] {
        &POLLS
    }
}

fn details(command: u8, data: &[u8], annotations: Annotations) -> String {
    let frame =
        |data| wire::frame(data).map_or_else(|| hex(data), |frame| annotations.frame_words(&frame));
    match (command, data) {
        (WRITE_MESSAGE | READ_MESSAGE | READ_MESSAGE_TS, _) => frame(data),
        (GET_MODE, [mode @ 0..=3]) => {
            ["BOOT", "CONFIG", "NORMAL", "LOOPBACK"][usize::from(*mode)].to_owned()
        }
        (READ_REG..=BITMOD_READ_REG, [register, values @ ..]) => {
            let name = match *register {
                code @ ACR0..AMR0 => format!("ACR{}", code - ACR0),
                mask @ AMR0..=23 => format!("AMR{}", mask - AMR0),
                other => name_of!(other; MOD, SR, IER, BTR0, BTR1, OCR, ECC, RXERR, TXERR, CDR),
            };
            words(&name, &hex(values))
        }
        (COMMAND, [which, values @ ..]) => {
            let name = name_of!(*which;
                TRANSMIT_CRITICAL_LIMIT, TRANSMIT_READY_LIMIT, ENABLE_READ_TEC, ENABLE_READ_REC,
                BASIC_CAN, PELI_CAN, RESET_MODE, OPERATING_MODE, BAUD_RATE, GET);
            words(&name, &hex(values))
        }
        (ERROR, [CAN_TRANSMIT, refused @ ..]) => words("CAN_TRANSMIT", &frame(refused)),
        (ERROR, [which, values @ ..]) => {
            words(&name_of!(*which; STATUS, CRITICAL_TRANSMIT, RX_OVERRUN), &hex(values))
        }
        (FW_VERSION, [_, ..]) => text(data),
        _ => hex(data),
    }
}
