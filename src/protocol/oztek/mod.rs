//! Oztek's bootloader for TI C2000 boards, over CAN or Modbus RTU.
//!
//! ```
//! use benchbus::image::{self, Image};
//! use benchbus::oztek::Options;
//!
//! let device = benchbus::open("usb2can:sim")?;
//! let image = Image::open("examples/firmware.hex", &image::Options::default())?;
//! device.oztek()?.flash(&image, &Options::default())?.wait(None)?;
//! # Ok::<(), benchbus::Error>(())
//! ```

pub(crate) mod annotation;
mod can;
mod client;
mod dialogue;
mod flash;
mod guard;
mod options;
mod part;
mod path;
mod rtu;
mod serial;
#[cfg(test)]
mod tests;
mod wire;

pub use client::Oztek;
pub use options::Options;
pub use part::Identity;
pub(crate) use wire::CRC;
pub use wire::Memory;

/// Feeds bytes to both decoders, for fuzzing, and returns how many replies they held.
#[doc(hidden)]
pub fn decode(bytes: &[u8]) -> usize {
    let mut found = usize::from(wire::Reply::decode(bytes).is_some());
    for request in [rtu::read_reply(2), rtu::write_command(2, &wire::Command::Connect.encode(1))] {
        let mut pending = bytes.to_vec();
        found += std::iter::from_fn(|| rtu::take_response(&mut pending, &request)).count();
    }
    found
}
