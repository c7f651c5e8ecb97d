//! The SJA1000 in PeliCAN mode: its registers, its filter and its error reports.

use crate::can::{BusState, Filter};

pub(crate) mod register {
    pub const MOD: u8 = 0;
    pub const SR: u8 = 2;
    pub const IER: u8 = 4;
    pub const BTR0: u8 = 6;
    pub const BTR1: u8 = 7;
    pub const OCR: u8 = 8;
    pub const ECC: u8 = 12;
    pub const RXERR: u8 = 14;
    pub const TXERR: u8 = 15;
    pub const ACR0: u8 = 16;
    pub const AMR0: u8 = 20;
    pub const CDR: u8 = 31;
}

/// The bits of MOD.
pub(crate) mod mode {
    pub const RESET: u8 = 0x01;
    pub const LISTEN_ONLY: u8 = 0x02;
    pub const SINGLE_FILTER: u8 = 0x08;
    /// Those three, and self test.
    pub const SETTINGS: u8 = 0x0F;
}

/// The bits of SR.
pub(crate) mod status {
    pub const BUS_OFF: u8 = 0x80;
    pub const WARNING: u8 = 0x40;
    pub const TRANSMITTING: u8 = 0x20;
    pub const SENT: u8 = 0x08;
    pub const BUFFER_FREE: u8 = 0x04;
}

pub(super) fn has_finished_sending(sr: u8) -> bool {
    use status::*;
    sr & (TRANSMITTING | SENT | BUFFER_FREE) == SENT | BUFFER_FREE
}

/// Also true when the last frame was given up, as at a bus-off, which leaves `SENT` clear.
pub(super) fn has_nothing_to_send(sr: u8) -> bool {
    has_finished_sending(sr | status::SENT)
}

pub(super) fn bus_state(sr: u8, errors: [u8; 2]) -> BusState {
    match sr {
        _ if sr & status::BUS_OFF != 0 => BusState::BusOff,
        _ if errors.iter().any(|count| *count >= 128) => BusState::Passive,
        _ if sr & status::WARNING != 0 => BusState::Warning,
        _ => BusState::Active,
    }
}

/// The error code capture register, in words.
pub(super) fn describe_error(ecc: u8) -> String {
    let kind = ["bit error", "form error", "stuff error", "error"][usize::from(ecc >> 6)];
    let doing = if ecc & 0x20 == 0 { "sending" } else { "receiving" };
    let field = match ecc & 0x1F {
        0x03 => "the start of frame",
        0x02 | 0x06 | 0x07 | 0x0F | 0x0E => "the identifier",
        0x04 | 0x05 | 0x0C | 0x0D | 0x09 => "the control bits",
        0x0B => "the DLC",
        0x0A => "the data",
        0x08 => "the CRC",
        0x18 => "the CRC delimiter",
        0x19 => "the ACK slot (is another node there, at this bit rate?)",
        0x1B => "the ACK delimiter",
        0x1A => "the end of frame",
        0x12 => "the intermission",
        0x11 | 0x16 | 0x13 | 0x17 => "an error frame",
        0x1C => "an overload frame",
        _ => "an unknown field",
    };
    format!("{kind} while {doing}, in {field}")
}

/// The single acceptance filter. The default passes everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Acceptance {
    pub code: u32,
    /// The inverse of the mask registers.
    pub compared: u32,
}

impl Acceptance {
    /// The narrowest filter that passes all that `filters` pass.
    pub fn around(filters: &[Filter]) -> Self {
        let each = filters.iter().map(|filter| {
            let shift = if filter.extended { 3 } else { 21 };
            Self { code: filter.id << shift, compared: filter.mask << shift }
        });
        each.reduce(Self::joined).unwrap_or_default()
    }

    pub fn joined(self, other: Self) -> Self {
        let compared = self.compared & other.compared & !(self.code ^ other.code);
        Self { code: self.code & compared, compared }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_filters_keep_the_bits_that_they_agree_on() {
        let filter = |id, extended| Filter::new(id, u32::MAX, extended).unwrap();
        let around = |filters: &[Filter]| {
            let Acceptance { code, compared } = Acceptance::around(filters);
            (code, !compared)
        };
        assert_eq!(around(&[]), (0, 0xFFFF_FFFF));
        assert_eq!(around(&[filter(0x123, false)]), (0x2460_0000, 0x001F_FFFF));
        assert_eq!(around(&[filter(0x0B08_1880, true)]), (0x5840_C400, 0x0000_0007));
        assert_eq!(
            around(&[filter(0x120, false), filter(0x123, false)]),
            (0x2400_0000, 0x007F_FFFF)
        );
    }

    #[test]
    fn error_codes_name_kind_direction_and_field() {
        assert_eq!(describe_error(0xAA), "stuff error while receiving, in the data");
        assert!(describe_error(0xD9).starts_with("error while sending, in the ACK slot"));
    }
}
