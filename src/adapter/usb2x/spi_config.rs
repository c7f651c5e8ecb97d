//! The fields of SPI init, and choosing a clock.

use super::types::Delivery;
use crate::{Error, Result};
use std::time::Duration;

const BASE_CLOCKS_HZ: [u32; 5] = [1_500_000, 3_000_000, 4_500_000, 6_000_000, FULL_BASE_HZ];
/// The base clock that the bit rates of the other buses are made from.
const FULL_BASE_HZ: u32 = 7_500_000;
const MAX_3V3_BASE_HZ: u32 = 3_000_000;
const DIVIDERS: [u32; 4] = [2, 8, 32, 128];
const DEFAULT_CLOCK_HZ: u32 = 1_000_000;

const ENABLE: u8 = 0x80;
const HALF_DUPLEX: u8 = 0x10;
const WRITE_TIMESTAMP: u8 = 0x08;
const PUSH_SLAVE_DATA: u8 = 0x04;
const SLAVE_REQUEST: u8 = 0x02;
const LOW_VOLTAGE: u8 = 0x01;

/// How to run SPI. The default is mode 0 at 937.5 kHz with **5 V** levels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpiConfig {
    /// The fastest clock that the slave takes. `None` means 1 MHz, unless `divider` is given.
    pub clock_hz: Option<u32>,
    /// From 0 to 3: the clock's polarity times two, plus its phase.
    pub mode: u8,
    /// 3.3 V levels. They need a base clock of at most 3 MHz, which rules the other buses out.
    pub low_voltage: bool,
    /// Fixes the base clock: 1.5, 3, 4.5, 6 or 7.5 MHz. Only 7.5 MHz lets CAN, LIN and RS-485
    /// work, and it is chosen if one of them is set up.
    pub base_clock_hz: Option<u32>,
    /// Fixes what the base clock is divided by: 2, 8, 32 or 128.
    pub divider: Option<u32>,
    /// From 0 to 7: slave select leads and trails the data by 6 + 3 × 2ⁿ base clock cycles.
    pub select_delay: u8,
    /// From 1 to 8 for 8 × 2ⁿ base clock cycles between bytes, or 0 for none.
    pub byte_delay: u8,
    /// Slave requests go before writes that have no response.
    pub half_duplex: bool,
    /// The adapter reports when each write started.
    pub write_timestamps: bool,
    /// The slave may ask to be read, which gives an [`SpiDatagram`](super::SpiDatagram).
    pub slave_requests: bool,
    /// Ask the adapter for datagrams instead of having them pushed.
    pub polled: bool,
}

/// The payload of SPI init.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SpiSetup(pub [u8; 3]);

fn check_field(name: &str, value: u8, most: u8) -> Result<()> {
    match value <= most {
        true => Ok(()),
        false => Err(Error::argument(format!("the SPI {name} is from 0 to {most}, not {value}"))),
    }
}

fn check_choice(name: &str, value: Option<u32>, all: &[u32]) -> Result<()> {
    match value.filter(|value| !all.contains(value)) {
        Some(value) => {
            Err(Error::argument(format!("the SPI {name} is one of {all:?}, not {value}")))
        }
        None => Ok(()),
    }
}

impl SpiConfig {
    /// Checks every field and chooses the clock. `shared` prefers the other buses' base clock.
    pub(super) fn setup(&self, shared: bool) -> Result<SpiSetup> {
        check_field("mode", self.mode, 3)?;
        check_field("select delay", self.select_delay, 7)?;
        // Assumed: delays 1 to 3 work with every divider; the document's limits are unreadable.
        check_field("inter-byte delay", self.byte_delay, 8)?;
        check_choice("base clock", self.base_clock_hz, &BASE_CLOCKS_HZ)?;
        check_choice("divider", self.divider, &DIVIDERS)?;
        if self.low_voltage && self.base_clock_hz.is_some_and(|hz| hz > MAX_3V3_BASE_HZ) {
            let message = "3.3 V levels are only allowed with a base clock of 1.5 or 3 MHz";
            return Err(Error::argument(message));
        }
        let flag = |on: bool, bit: u8| if on { bit } else { 0 };
        let flags = ENABLE
            | flag(self.half_duplex, HALF_DUPLEX)
            | flag(self.write_timestamps, WRITE_TIMESTAMP)
            | flag(self.slave_requests && !self.polled, PUSH_SLAVE_DATA)
            | flag(self.slave_requests, SLAVE_REQUEST)
            | flag(self.low_voltage, LOW_VOLTAGE);
        let delays = self.select_delay << 4 | self.byte_delay;
        let setups = (0..5).flat_map(|base| (0..4).map(move |divider| base << 4 | divider));
        let setups = setups.map(|clock| SpiSetup([clock | self.mode << 2, delays, flags]));
        let allowed = setups.filter(|setup| {
            self.base_clock_hz.is_none_or(|hz| hz == setup.base_hz())
                && self.divider.is_none_or(|divider| divider == setup.divider())
                && (!self.low_voltage || setup.base_hz() <= MAX_3V3_BASE_HZ)
        });
        let limit = self.clock_hz.unwrap_or(self.divider.map_or(DEFAULT_CLOCK_HZ, |_| u32::MAX));
        let slow_enough = allowed.clone().filter(|setup| setup.clock_hz() <= limit);
        let merit = |setup: &SpiSetup| (shared && setup.keeps_base_clock(), setup.clock_hz());
        slow_enough.max_by_key(merit).ok_or_else(|| {
            let slowest = allowed.map(SpiSetup::clock_hz).min().unwrap_or_default();
            Error::argument(format!(
                "the slowest SPI clock with these settings is {slowest} Hz, not {limit}"
            ))
        })
    }
}

impl SpiSetup {
    /// SPI off, and the base clock back at 7.5 MHz.
    pub const OFF: Self = Self([0x40, 0, 0]);

    fn base_hz(self) -> u32 {
        BASE_CLOCKS_HZ[usize::from(self.0[0] >> 4)]
    }

    fn divider(self) -> u32 {
        DIVIDERS[usize::from(self.0[0] & 3)]
    }

    pub fn clock_hz(self) -> u32 {
        self.base_hz() / self.divider()
    }

    pub fn base_megahertz(self) -> f64 {
        f64::from(self.base_hz()) / 1e6
    }

    pub fn keeps_base_clock(self) -> bool {
        self.base_hz() == FULL_BASE_HZ
    }

    pub fn has_timestamps(self) -> bool {
        self.0[2] & WRITE_TIMESTAMP != 0
    }

    pub fn delivery(self) -> Delivery {
        match (self.0[2] & SLAVE_REQUEST, self.0[2] & PUSH_SLAVE_DATA) {
            (0, _) => Delivery::Off,
            (_, 0) => Delivery::Polled,
            _ => Delivery::Pushed,
        }
    }

    /// About how long `count` bytes take.
    pub fn time(self, count: usize) -> Duration {
        let cycles = 8 * self.divider() + (8 << (self.0[1] & 0x0F));
        Duration::from_secs(u64::from(cycles) * count as u64) / self.base_hz()
    }
}

impl std::fmt::Display for SpiSetup {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let volts = if self.0[2] & LOW_VOLTAGE == 0 { "5" } else { "3.3" };
        let (hz, mode, base) = (self.clock_hz(), self.0[0] >> 2 & 3, self.base_megahertz());
        write!(out, "{hz} Hz, mode {mode}, {volts} V, base clock {base} MHz")
    }
}
