//! A trace as lines of text: one for each packet, and one for each thing that happened to the link.

use super::kinds::dissector;
use crate::Result;
use crate::address::Address;
use crate::link::trace::{Dialect, Ending, Entry, Gap, Header, Reader, Record, Script, Side};
use crate::text::{hex, printable};
use std::io::Read;

/// How a listing ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finish {
    /// The recorder finished the file.
    Whole,
    /// The file ends early, as these words say, and all of it was listed.
    Cut(String),
    /// The rest of the file cannot be read, as these words say.
    Damaged(String),
}

/// Reads a trace of any size.
pub struct Listing<R> {
    reader: Reader<R>,
    /// `None` lists each read and write as it is.
    dialect: Option<Box<dyn Dialect>>,
    /// The start of a packet from the host, and of one from the device.
    partial: [Vec<u8>; 2],
    /// The number and the time of the last record.
    last: (u64, u64),
}

impl<R: Read> Listing<R> {
    /// Reads the header. With `raw`, nothing is decoded.
    pub fn new(source: R, raw: bool) -> Result<Self> {
        let reader = Reader::new(source)?;
        let dialect = dissector(&reader.header.kind).filter(|_| !raw);
        Ok(Self { reader, dialect, partial: Default::default(), last: (0, 0) })
    }

    /// What the trace says about itself, as comment lines.
    pub fn heading(&self) -> Vec<String> {
        let Header { address, library, system, started_us, part, .. } = &self.reader.header;
        let part = if *part == 1 { String::new() } else { format!(", part {part}") };
        let lines = [
            format!("# {address}{part}"),
            format!("# recorded by benchbus {library} on {system} from {}", date(*started_us)),
            "# record, seconds, > to the device or < from it, meaning, [bytes]".to_owned(),
        ];
        lines.iter().map(|line| printable(line)).collect()
    }

    /// Appends the lines of the next record, or says how the trace ended.
    pub fn next(&mut self, lines: &mut Vec<String>) -> Result<Option<Finish>> {
        let Some(Entry { number, time_us, record }) = self.reader.next()? else {
            self.flush(lines);
            return Ok(Some(self.finish()));
        };
        let is_break = !matches!(
            record,
            Record::Sent(_)
                | Record::Received(_)
                | Record::Baud(_)
                | Record::Note(_)
                | Record::Overrun
                | Record::Unknown(_)
        );
        if is_break {
            self.flush(lines);
        }
        self.last = (number, time_us.saturating_sub(self.reader.header.started_us));
        let event = match record {
            Record::Sent(ref bytes) | Record::Received(ref bytes) => {
                let from =
                    if matches!(record, Record::Sent(_)) { Side::Host } else { Side::Device };
                self.transfer(from, bytes, lines);
                return Ok(None);
            }
            Record::Connected { .. } => "connected".to_owned(),
            Record::ConnectFailed(why) => format!("could not connect: {why}"),
            Record::Lost(why) => format!("disconnected: {why}"),
            Record::Released => "the host closed the link".to_owned(),
            Record::Baud(baud) => format!("the line was set to {baud} baud"),
            Record::Gap(Gap { records, bytes, why }) => {
                format!("gap: {records} records with {bytes} bytes are missing ({why})")
            }
            Record::End => "end of the trace".to_owned(),
            Record::Continued(name) => format!("continued in {name}"),
            Record::Note(text) => text,
            Record::Overrun => "the port lost received bytes".to_owned(),
            Record::Unknown(tag) => format!("a record of type {tag}, from a later release"),
        };
        lines.push(line(self.last, '-', &event));
        Ok(None)
    }

    fn finish(&self) -> Finish {
        let count = self.last.0;
        match self.reader.ending() {
            Ending::Whole => Finish::Whole,
            Ending::Cut => Finish::Cut(format!(
                "the trace is cut off after record {count}: it is still being recorded, the \
                 program ended without closing the device, or the disk was full"
            )),
            Ending::Damaged(at) => Finish::Damaged(format!(
                "the trace is damaged at byte {at}, after record {count}; the rest cannot be read"
            )),
        }
    }

    fn transfer(&mut self, from: Side, bytes: &[u8], lines: &mut Vec<String>) {
        let Some(dialect) = &mut self.dialect else {
            lines.push(line(self.last, arrow(from), &format!("[{}]", hex(bytes))));
            return;
        };
        let partial = &mut self.partial[from as usize];
        partial.extend(bytes);
        let mut rest = &partial[..];
        while !rest.is_empty()
            && let Some(length) = dialect.measure(from, rest)
        {
            let message;
            (message, rest) = rest.split_at(length);
            let words = format!("{} [{}]", dialect.describe(from, message), hex(message));
            lines.push(line(self.last, arrow(from), &words));
        }
        partial.drain(..partial.len() - rest.len());
    }

    /// Shows the packets whose rest never came.
    fn flush(&mut self, lines: &mut Vec<String>) {
        for from in [Side::Host, Side::Device] {
            let partial = std::mem::take(&mut self.partial[from as usize]);
            if !partial.is_empty() {
                lines.push(line(
                    self.last,
                    arrow(from),
                    &format!("incomplete [{}]", hex(&partial)),
                ));
            }
        }
    }
}

/// The kind of device at this address, if it can be traced.
pub fn traceable_kind(address: &Address) -> Option<&str> {
    dissector(&address.kind).map(|_| address.kind.as_str())
}

/// The file that the address's option `trace` names.
pub fn trace_option(address: &Address) -> Option<&str> {
    address.options.text("trace")
}

/// Lists any bytes as a trace and prepares them for a replay, for fuzzing. Returns the lines.
pub fn read_trace(bytes: &[u8]) -> Result<Vec<String>> {
    let (mut listing, mut lines) = (Listing::new(bytes, false)?, Vec::new());
    while listing.next(&mut lines)?.is_none() {}
    let reader = Reader::new(bytes)?;
    if let Some(mut dialect) = dissector(&reader.header.kind).filter(|_| reader.header.part == 1) {
        Script::load(reader, &mut *dialect)?;
    }
    Ok(lines)
}

fn arrow(from: Side) -> char {
    if from == Side::Host { '>' } else { '<' }
}

fn line((number, time_us): (u64, u64), mark: char, words: &str) -> String {
    let (seconds, micros) = (time_us / 1_000_000, time_us % 1_000_000);
    format!("{number:6} {seconds:4}.{micros:06} {mark} {}", printable(words))
}

pub(super) fn date(time_us: u64) -> String {
    const DAYS_IN_400_YEARS: u64 = 146_097;
    let (days, second) = (time_us / 86_400_000_000, time_us / 1_000_000 % 86_400);
    let (mut year, mut month) = (1970 + days / DAYS_IN_400_YEARS * 400, 0);
    let mut day = days % DAYS_IN_400_YEARS;
    loop {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let length = [31, 28 + u64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month];
        if day < length {
            break;
        }
        (day, year, month) = (day - length, year + u64::from(month == 11), (month + 1) % 12);
    }
    let (hour, minute, second) = (second / 3600, second / 60 % 60, second % 60);
    let (month, day, micros) = (month + 1, day + 1, time_us % 1_000_000);
    format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{micros:06} UTC")
}
