//! What the adapter has been set to, and which buses exclude which.
//!
//! The adapter cannot be asked for its settings, so this is the only record of them.

use super::filter::HardwareFilter;
use super::spi_config::SpiSetup;
use super::types::Delivery;
use super::wire::{HIGH_BIT, id};
use crate::can::Frame;
use crate::{Error, ErrorKind, Result};

/// LIN and RS-485 share one UART. Each holds the code of its bit rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Uart {
    Lin(u8),
    Rs485(u8),
}

/// The LIN message that the adapter repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Periodic {
    /// A LIN message has the shape of a CAN frame: an id and up to eight bytes.
    pub message: Frame,
    /// In units of 10 ms.
    pub period: u8,
}

/// `None` is off, or never set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Settings {
    pub spi: Option<SpiSetup>,
    /// The code of the bit rate.
    pub i2c: Option<u8>,
    pub uart: Option<Uart>,
    pub periodic: Option<Periodic>,
    /// The payload of the CAN bit rate command.
    pub can: Option<u8>,
    pub filter: Option<HardwareFilter>,
}

/// What one command sets, in the order in which they must be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Spi,
    I2c,
    Uart,
    Periodic,
    Can,
    Filter,
}

pub(super) fn conflict(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::State, message)
}

impl Settings {
    /// Fails if the base clock would make the bit rate of `bus` wrong.
    pub fn check_base_clock(&self, bus: &str) -> Result<()> {
        match self.spi.filter(|spi| !spi.keeps_base_clock()) {
            Some(spi) => Err(conflict(format!(
                "{bus} needs the 7.5 MHz base clock, and SPI has set it to {} MHz; turn SPI off, \
                 or start it at 5 V with a base clock of 7500000",
                spi.base_megahertz()
            ))),
            None => Ok(()),
        }
    }

    /// The parts that differ from those of an adapter that has just been reset.
    pub fn in_use(&self) -> impl Iterator<Item = Part> + use<> {
        let parts = [
            self.spi.and(Some(Part::Spi)),
            self.i2c.and(Some(Part::I2c)),
            self.uart.and(Some(Part::Uart)),
            self.periodic.and(Some(Part::Periodic)),
            self.can.and(Some(Part::Can)),
            self.filter.and(Some(Part::Filter)),
        ];
        parts.into_iter().flatten()
    }

    pub fn command(&self, part: Part) -> Option<(u8, Vec<u8>)> {
        Some(match part {
            Part::Spi => (id::SPI_INIT, self.spi.unwrap_or(SpiSetup::OFF).0.into()),
            Part::I2c => (id::I2C_BITRATE, vec![self.i2c.filter(|_| self.spi.is_none())?]),
            Part::Uart => match self.uart? {
                Uart::Lin(code) => (id::LIN_BITRATE, vec![code]),
                Uart::Rs485(code) => (id::RS485_BITRATE, vec![code]),
            },
            Part::Periodic => match self.periodic {
                Some(Periodic { message, period }) => {
                    let id = [message.id() as u8];
                    (id::LIN_WRITE, [&id, message.data(), &[HIGH_BIT | period]].concat())
                }
                // Assumed: a period of 0 stops the message whatever the id, and sends nothing.
                None => (id::LIN_WRITE, vec![0, HIGH_BIT]),
            },
            Part::Can => (id::CAN_BITRATE, vec![self.can.unwrap_or(0)]),
            Part::Filter => (id::CAN_FILTER, self.filter?.payload()),
        })
    }

    pub fn can_delivery(&self) -> Delivery {
        match self.can {
            Some(HIGH_BIT..) => Delivery::Pushed,
            Some(_) => Delivery::Polled,
            None => Delivery::Off,
        }
    }

    pub fn spi_delivery(&self) -> Delivery {
        self.spi.map_or(Delivery::Off, SpiSetup::delivery)
    }
}
