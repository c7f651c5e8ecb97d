//! The USB-2-X.

mod bench;
mod faults;
mod in_step;
mod programs;
mod update;
mod wire;

use crate::can::{common_can_tests, simulated};
use crate::support::peer::Peer;
use crate::support::*;
use benchbus::Device;
use benchbus::usb2x::SpiConfig;

mod pushed {
    super::common_can_tests!(|options| super::simulated("usb2x", "usb2x", options));
}

mod polled {
    super::common_can_tests!(|options| {
        let bus = super::private_bus();
        let more = options.replace('?', "&");
        let open = |more: &str| super::open(&format!("usb2x:{bus}?polled=1{more}"));
        (open(""), open(&more))
    });
}

mod hearing_a_usb2can {
    super::common_can_tests!(|options| super::simulated("usb2can", "usb2x", options));
}

mod heard_by_a_usb2can {
    super::common_can_tests!(|options| super::simulated("usb2x", "usb2can", options));
}

const ASK_VERSION: &str = "02 FF F0F1 00 FEF0 03";
const WRONG_CHECKSUM: &str = "02 FF F0F1 00 FEF1 03";
/// "V1", not reset.
const VERSION: &str = "06 02 F0 F0F3 00 5631 F5FA 03";
const SPI_OFF: &str = "02 54 F0F3 400000 F7F7 03";
const CAN_OFF: &str = "02 52 F0F1 00 F3F3 03";
const I2C_DEFAULT_RATE: &str = "02 51 F0F1 05 F3F7 03";
/// The host's ACK, to which the device says nothing.
const ACKNOWLEDGED: (&str, &str) = ("06", "");
const GREETING: [(&str, &str); 4] =
    [(ASK_VERSION, VERSION), ACKNOWLEDGED, (SPI_OFF, "06"), (CAN_OFF, "06")];

/// An adapter played in literal bytes.
fn scripted(options: &str) -> (Device, Peer) {
    Peer::open("usb2x", options, |peer| peer.play(&GREETING))
}

fn spi(change: impl FnOnce(&mut SpiConfig)) -> SpiConfig {
    let mut config = SpiConfig::default();
    change(&mut config);
    config
}
