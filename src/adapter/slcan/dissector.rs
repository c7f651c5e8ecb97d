//! The lines of the Lawicel protocol in words.

use super::wire::{self, BELL, CR, Decoder, Line, MAX_LINE, RATES};
use crate::adapter::dissector::{Annotations, JUNK, text};
use crate::link::trace::{Answer, Dialect, Poll, Side};

static POLLS: [Poll; 2] = [
    Poll {
        request: b"F\r",
        // An adapter that has no flags refuses, or just acknowledges.
        answer: Some(|reply| {
            is(reply, |line| matches!(line, Line::Flags(_) | Line::Refused | Line::Done))
        }),
        no_news: Some(b"F00\r"),
    },
    Poll {
        request: b"V\r",
        answer: Some(|reply| is(reply, |line| matches!(line, Line::Text(_)))),
        no_news: None,
    },
];

pub(super) struct Dissector(pub Annotations);

fn read<T>(message: &[u8], mut take: impl FnMut(Line) -> T) -> Vec<T> {
    let mut taken = Vec::new();
    Decoder::default().feed(message, |line| taken.push(take(line)));
    taken
}

fn is(reply: &[u8], fits: fn(Line) -> bool) -> Answer {
    (read(reply, fits) == [true]).into()
}

impl Dialect for Dissector {
    fn measure(&mut self, _from: Side, bytes: &[u8]) -> Option<usize> {
        let end = bytes.iter().take(MAX_LINE).position(|byte| matches!(*byte, CR | BELL));
        end.map(|end| end + 1).or((bytes.len() >= MAX_LINE).then_some(MAX_LINE))
    }

    fn describe(&mut self, from: Side, message: &[u8]) -> String {
        match from {
            Side::Host => command(message.strip_suffix(&[CR]).unwrap_or(message), self.0),
            Side::Device if message.ends_with(&[CR]) || message.ends_with(&[BELL]) => {
                read(message, |line| reply(line, self.0)).join(", ")
            }
            Side::Device => JUNK.to_owned(),
        }
    }

    fn polls(&self) -> &'static [Poll] {
        &POLLS
    }
}

fn command(line: &[u8], annotations: Annotations) -> String {
    if let Some((frame, _)) = wire::take_frame(line) {
        return format!("transmit {}", annotations.frame_words(&frame));
    }
    let meaning = match line {
        b"O" => "open".to_owned(),
        b"L" => "open to listen only".to_owned(),
        b"C" => "close".to_owned(),
        b"V" => "version".to_owned(),
        b"N" => "serial number".to_owned(),
        b"F" => "status flags".to_owned(),
        [b'S', code @ b'0'..=b'8'] => format!("bit rate {}", RATES[usize::from(code - b'0')]),
        [b's', ..] => "bit timing".to_owned(),
        [b'M', _] => "mode".to_owned(),
        _ => "command".to_owned(),
    };
    format!("{meaning} {}", text(line))
}

fn reply(line: Line, annotations: Annotations) -> String {
    match line {
        Line::Frame(frame) => format!("frame {}", annotations.frame_words(&frame)),
        Line::Done => "done".to_owned(),
        Line::Queued => "queued".to_owned(),
        Line::Refused => "refused".to_owned(),
        Line::Flags(flags) => format!("status flags {flags:02X}"),
        Line::FdFrame => "CAN FD frame".to_owned(),
        Line::Text(line) => format!("text {}", text(line)),
        Line::Junk(_) => JUNK.to_owned(),
    }
}
