//! The bytes of the streaming protocol. `framer` finds where the device's packets begin.

use super::types::{Outputs, Sample, SpiConfig};
use crate::{Error, Result};

pub(crate) const BAUD: u32 = 19_200;
/// With its start and stop bits.
pub(crate) const BITS_PER_BYTE: u32 = 10;

/// The device's packets start with this and its complement in turn.
pub(crate) const DEVICE_SEPARATOR: u8 = 0xAA;
/// The host's packets start with this and its complement in turn.
pub(crate) const HOST_SEPARATOR: u8 = 0xA5;
/// Stands in a separator's place before an SPI reply.
pub(crate) const REPLY_MARK: u8 = 0xFF;

/// The lengths of the two forms of packet, separator included.
pub(crate) const PLAIN: usize = 12;
pub(crate) const EXTENDED: usize = 17;

/// In the attribute byte. The ports have bits 0 to 2.
pub(crate) const HAS_SPI: u8 = 0x08;
pub(crate) const HAS_DAC_1: u8 = 0x10;

/// In the SPI flag byte.
pub(crate) const SPI_READ: u8 = 0x80;
pub(crate) const SPI_CONFIGURE: u8 = 0x08;
/// As the count in the flag byte: a length byte follows.
pub(crate) const SPI_LONG: u8 = 7;
pub(crate) const SPI_MAX: usize = 31;

pub(super) fn is_separator(byte: u8) -> bool {
    byte == DEVICE_SEPARATOR || byte == !DEVICE_SEPARATOR
}

/// Reads a whole packet of either form, leaving its time and number to the caller.
pub(super) fn sample(packet: &[u8]) -> Sample {
    Sample {
        timestamp_us: 0,
        sequence: 0,
        analog: std::array::from_fn(|at| packet[1 + at]),
        ports: std::array::from_fn(|at| packet[9 + at]),
        extended: packet[PLAIN..].try_into().ok(),
        after_loss: false,
    }
}

/// A packet of outputs, without its separator.
///
/// Assumed: the device masks a port's data with its configuration, so the data is sent as given.
pub(super) fn outputs(outputs: &Outputs) -> Vec<u8> {
    let mut body = vec![0];
    for (index, (letter, port)) in b"BCD".iter().zip(outputs.ports).enumerate() {
        if let Some([config, data]) = port {
            body[0] |= 1 << index;
            body.extend([*letter, config, data]);
        }
    }
    body.extend(outputs.dacs.iter().any(Option::is_some).then_some(b'A'));
    for (index, value) in outputs.dacs.into_iter().enumerate() {
        if let Some(value) = value {
            body[0] |= HAS_DAC_1 << index;
            body.push(value);
        }
    }
    body
}

/// A packet that configures SPI, without its separator. The zero says that no transfer follows.
///
/// Assumed: SMP means what the document says. On the PIC itself, 1 samples at the end.
pub(super) fn spi_config(config: SpiConfig) -> Vec<u8> {
    let flag = u8::from(config.sample_middle) << 7
        | u8::from(!config.leading_edge) << 6
        | u8::from(config.idle_high) << 4
        | SPI_CONFIGURE
        | config.clock;
    vec![HAS_SPI, b'S', flag, 0]
}

/// What an SPI request and its reply both start with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SpiHeader {
    pub flag: u8,
    pub length: u8,
}

impl SpiHeader {
    pub fn new(line: u32, length: usize, read: bool) -> Result<Self> {
        if line > 7 {
            return Err(Error::argument(format!("the SPI enable lines are 0 to 7, not {line}")));
        }
        if !(1..=SPI_MAX).contains(&length) {
            let message = format!("an SPI transfer has 1 to {SPI_MAX} bytes, not {length}");
            return Err(Error::argument(message));
        }
        let (read, length) = (if read { SPI_READ } else { 0 }, length as u8);
        Ok(Self { flag: read | (line as u8) << 4 | length.min(SPI_LONG), length })
    }

    /// A read of no bytes on the same line. Assumed: it is answered like any other.
    pub fn marker(self) -> Self {
        Self { flag: self.flag | SPI_LONG, length: 0 }
    }

    pub fn is_marker(self) -> bool {
        self.length == 0
    }

    pub fn is_long(self) -> bool {
        self.flag & SPI_LONG == SPI_LONG
    }

    /// The request, without its separator. It has a packet to itself, because the document does
    /// not say where the SPI section stands among the others.
    pub fn request(self, data: &[u8]) -> Vec<u8> {
        let mut body = vec![HAS_SPI, b'S', self.flag];
        body.extend(self.is_long().then_some(self.length));
        body.extend(data);
        body
    }
}
