//! The TNG-4's packets in words.
//!
//! The driver holds a packet back until later ones confirm it. A listing shows each as it arrives
//! instead, and leaves judging a damaged stream to the reader.

use super::wire::*;
use crate::adapter::dissector::{JUNK, words};
use crate::link::trace::{Dialect, Side};
use crate::text::hex;

/// How many alternating separators show where the packets begin.
const LOCK: usize = 4;

#[derive(Default)]
pub(super) struct Dissector {
    /// The length of the device's packets, while it is in step.
    stride: Option<usize>,
}

fn is_either(byte: u8, separator: u8) -> bool {
    byte == separator || byte == !separator
}

/// Where the data of the SPI section that starts with this flag byte lies.
fn spi_data(section: &[u8]) -> Option<std::ops::Range<usize>> {
    Some(match *section.first()? {
        flag if flag & SPI_CONFIGURE != 0 => 2..2,
        flag if flag & SPI_LONG == SPI_LONG => 2..2 + usize::from(*section.get(1)?),
        flag => 1..1 + usize::from(flag & SPI_LONG),
    })
}

fn spi(section: &[u8]) -> Option<(usize, String)> {
    let (place, flag) = (spi_data(section)?, section[0]);
    let data = hex(section.get(place.clone())?);
    let meaning = match flag & SPI_CONFIGURE {
        0 => format!("line {} {data}", flag >> 4 & 7),
        _ => format!("configuration {flag:02X}"),
    };
    Some((place.end, meaning))
}

/// The length and the meaning of the host's packet, if all of it is there.
fn outputs(bytes: &[u8]) -> Option<(usize, String)> {
    if !is_either(*bytes.first()?, HOST_SEPARATOR) {
        return Some((1, JUNK.to_owned()));
    }
    let (attributes, mut at, mut parts) = (*bytes.get(1)?, 2, Vec::new());
    for port in (0..3).filter(|port| attributes >> port & 1 != 0) {
        let &[_, config, data] = bytes.get(at..)?.first_chunk()?;
        parts.push(format!("port {} {config:02X}:{data:02X}", ["B", "C", "D"][port]));
        at += 3;
    }
    if attributes & HAS_SPI != 0 {
        let (length, meaning) = spi(bytes.get(at + 1..)?)?;
        parts.push(format!("SPI {meaning}"));
        at += 1 + length;
    }
    at += usize::from(attributes >= HAS_DAC_1);
    for dac in (0..4).filter(|dac| attributes & HAS_DAC_1 << dac != 0) {
        parts.push(format!("DAC {}={}", dac + 1, bytes.get(at)?));
        at += 1;
    }
    Some((at, words("set", &parts.join(", "))))
}

/// Whether separators alternate at this distance; `None` if more bytes must tell.
fn locks(bytes: &[u8], stride: usize) -> Option<bool> {
    let mut due = *bytes.first()?;
    for at in 0..LOCK {
        if !is_either(due, DEVICE_SEPARATOR) || *bytes.get(at * stride)? != due {
            return Some(false);
        }
        due = !due;
    }
    Some(true)
}

impl Dissector {
    fn measure_stream(&mut self, bytes: &[u8]) -> Option<usize> {
        match (self.stride, *bytes.first()?) {
            (Some(_), REPLY_MARK) => return spi(&bytes[1..]).map(|(length, _)| 1 + length),
            (Some(stride), first) if is_either(first, DEVICE_SEPARATOR) => {
                return (bytes.len() >= stride).then_some(stride);
            }
            _ => self.stride = None,
        }
        for at in 0..bytes.len().min(EXTENDED) {
            for stride in [PLAIN, EXTENDED] {
                match locks(&bytes[at..], stride) {
                    Some(false) => {}
                    _ if at > 0 => return Some(at),
                    None => return None,
                    Some(true) => return Some(*self.stride.insert(stride)),
                }
            }
        }
        Some(bytes.len().min(EXTENDED))
    }
}

impl Dialect for Dissector {
    fn measure(&mut self, from: Side, bytes: &[u8]) -> Option<usize> {
        match from {
            Side::Host => outputs(bytes).map(|(length, _)| length),
            Side::Device => self.measure_stream(bytes),
        }
    }

    fn describe(&mut self, from: Side, message: &[u8]) -> String {
        let meaning = match (from, message) {
            (Side::Host, _) => outputs(message).map(|(_, meaning)| meaning),
            _ if self.stride.is_none() => None,
            (_, [REPLY_MARK, section @ ..]) => {
                spi(section).map(|(_, spi)| words("SPI reply", &spi))
            }
            _ => message.get(1..PLAIN).map(|values| {
                let analog: Vec<_> = values[..8].iter().map(u8::to_string).collect();
                let sample = format!("sample {} ports {}", analog.join(","), hex(&values[8..]));
                words(&sample, &hex(&message[PLAIN..]))
            }),
        };
        meaning.unwrap_or_else(|| JUNK.to_owned())
    }
}
