//! The USB2CAN.

mod faults;
mod quirks;
mod update;
mod wire;

crate::can::common_can_tests!(|options| crate::can::simulated("usb2can", "usb2can", options));
