//! Trinamic's USB-2-X: I2C, SPI, LIN, RS-485 and CAN.
//!
//! ```
//! let device = benchbus::open("usb2x:sim")?;
//! let adapter = device.usb2x()?;
//! adapter.i2c_write(0xA0, &[0x00, 0x10, 0xAB])?;
//! assert_eq!(adapter.i2c_write_read(0xA0, &[0x00, 0x10], 1)?, [0xAB]);
//! # Ok::<(), benchbus::Error>(())
//! ```

mod can;
mod dissector;
mod driver;
mod i2c;
mod poller;
mod receiver;
mod selftest;
mod settings;
pub(crate) mod signature;
mod spi;
mod spi_config;
pub(crate) mod stamps;
mod uart;
mod update;
pub(crate) mod wire;

pub use can::FilterLayout;
pub use spi::{SpiDatagram, SpiReply};
pub use spi_config::SpiConfig;
pub use update::FlashOptions;
#[doc(hidden)]
pub use wire::decode;

use super::{Adapter, Check, Kind, Open};
use crate::address::Options;
use crate::channel::CanPort;
use crate::engine::Session;
use crate::link::{ByteLine, Connector, LineSettings};
use crate::text::printable;
use crate::{Error, ErrorKind, Result};
use driver::{Driver, Talk};
use settings::Part;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub(crate) const KIND: Kind = Kind {
    name: "usb2x",
    options: &["boot", "polled"],
    // Assumed: 115200 baud, where the link asks for a rate.
    open: Open::Link {
        line: LineSettings::plain(115_200),
        open,
        dissector: |annotations| Box::new(dissector::Dissector::new(annotations)),
    },
};

/// The buses and commands of a USB-2-X. CAN frames go through [`Device::can`](crate::Device::can).
pub struct Usb2X {
    driver: Arc<Driver>,
    can: CanPort,
    /// The firmware is not started, since it may hang.
    boot: bool,
}

/// What the adapter says about its firmware.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// The firmware's own words, with control characters escaped.
    pub text: String,
    /// Whether the adapter has been reset or plugged in since the version was last asked for.
    pub was_reset: bool,
}

impl Version {
    fn from_wire(payload: &[u8]) -> Self {
        let (flag, text) = payload.split_first().unwrap_or((&0, &[]));
        let text = printable(String::from_utf8_lossy(text).trim_matches(['\0', ' ', '\r', '\n']));
        Self { text, was_reset: *flag == 1 }
    }
}

impl std::fmt::Display for Version {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.pad(&self.text)
    }
}

fn open(session: &Session, connector: Connector, options: &Options) -> Result<Arc<dyn Adapter>> {
    let (boot, polled) = (options.flag("boot")?, options.flag("polled")?);
    let driver = Driver::new(session, connector)?;
    let polling = driver.clone();
    session.spawn("poll", move || drop(polling.run_poller()))?;
    let can = Arc::new(can::Can::new(driver.clone(), polled));
    let adapter = Usb2X { can: CanPort::new(driver.sinks.inbox.clone(), can)?, driver, boot };
    adapter.driver.talk()?.exchange.in_loader = boot;
    adapter.restore().map_err(|error| match error.kind() {
        ErrorKind::Timeout => error.and(
            "is this a Trinamic USB-2-X? If its firmware hangs, plug it in again and flash it \
             with boot=1 in its address",
        ),
        _ => error,
    })?;
    Ok(Arc::new(adapter))
}

fn check_length(what: &str, length: usize, allowed: RangeInclusive<usize>) -> Result<()> {
    let (least, most) = (allowed.start(), allowed.end());
    match allowed.contains(&length) {
        true => Ok(()),
        false => Err(Error::argument(format!("{what} has {least} to {most} bytes, not {length}"))),
    }
}

/// The data of a response that must have `count` bytes.
fn exactly(command: &str, data: Vec<u8>, count: usize) -> Result<Vec<u8>> {
    let wrong = |got| format!("the response to {command} has {got} bytes instead of {count}");
    match data.len() {
        got if got == count => Ok(data),
        got => Err(Error::new(ErrorKind::Protocol, wrong(got))),
    }
}

impl Usb2X {
    /// Asks for the firmware's version.
    pub fn version(&self) -> Result<Version> {
        self.with_talk(|talk| {
            if talk.exchange.in_loader {
                return Err(talk.no_firmware());
            }
            let version = talk.version()?;
            talk.settle()?;
            Ok(Version { was_reset: std::mem::take(&mut talk.exchange.was_reset), ..version })
        })
    }

    fn named<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| error.at(self.driver.session().name()))
    }

    /// Settings are checked and changed inside, so that no other thread gets in between.
    fn with_talk<T>(&self, work: impl FnOnce(&mut Talk) -> Result<T>) -> Result<T> {
        self.named(work(&mut self.driver.talk()?))
    }
}

impl Adapter for Usb2X {
    fn can(&self) -> Option<&CanPort> {
        Some(&self.can)
    }

    fn line(self: Arc<Self>) -> Option<Arc<dyn ByteLine>> {
        Some(self)
    }

    fn describe(&self) -> Result<Vec<(&'static str, String)>> {
        let firmware = self.with_talk(|talk| match talk.exchange.in_loader {
            true => Ok("not running; the bootstrap loader waits for an update".to_owned()),
            false => talk.version().and_then(|version| talk.settle().map(|()| version.text)),
        })?;
        let now = self.driver.settings();
        let or_off = |text: Option<String>| text.unwrap_or_else(|| "off".to_owned());
        let i2c = wire::I2C_RATES[usize::from(now.i2c.unwrap_or(i2c::DEFAULT_CODE))];
        let uart = |bus| {
            let parts = now.uart.map(settings::Uart::parts).filter(|(name, _)| *name == bus);
            or_off(parts.map(|(_, bitrate)| format!("{bitrate} bit/s")))
        };
        let can = now.can.map(|code| {
            let bitrate = wire::CAN_RATES[usize::from(code & !wire::HIGH_BIT) - 1];
            format!("{bitrate} bit/s, {}", if code < wire::HIGH_BIT { "polled" } else { "pushed" })
        });
        Ok(vec![
            ("device", "Trinamic USB-2-X".to_owned()),
            ("firmware", firmware),
            ("i2c", or_off(now.spi.is_none().then(|| format!("{i2c} bit/s")))),
            ("spi", or_off(now.spi.map(|spi| spi.to_string()))),
            ("lin", uart("LIN")),
            ("rs485", uart("RS-485")),
            ("can", or_off(can)),
        ])
    }

    fn selftest(&self) -> Vec<Check> {
        selftest::run(&self.driver)
    }

    /// An adapter without firmware opens too, so that it can be updated.
    fn restore(&self) -> Result<()> {
        self.with_talk(|talk| {
            if self.boot && talk.exchange.in_loader {
                return Ok(());
            }
            // The CAN port joins the bus again by itself.
            let mut settings = self.driver.settings.lock();
            (settings.can, settings.filter) = (None, None);
            drop(settings);
            talk.take_over().or_else(|error| talk.exchange.in_loader.then_some(()).ok_or(error))
        })
    }

    fn shut_down(&self) -> Result<()> {
        self.with_talk(|talk| {
            let was = std::mem::take(&mut *self.driver.settings.lock());
            talk.unsettle(was.periodic.and(Some(Part::Periodic)));
            talk.unsettle(was.spi.and(Some(Part::Spi)));
            talk.exchange.unsettled.retain(|part| *part != Part::I2c);
            if talk.exchange.unsettled.is_empty() { Ok(()) } else { talk.prepare() }
        })
    }
}
