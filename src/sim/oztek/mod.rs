//! A C2000 board with Oztek's bootloader, on CAN or on a serial line.

mod board;
mod can;
mod serial;
mod storage;

use super::{Node, SerialPeer};
use crate::Result;
use crate::address::Options;

/// The address options of these targets. Their names start with `sim_`.
pub(crate) const OPTIONS: &[&str] = &["sim_oztek_part_id", "sim_oztek_running"];

/// The targets on the populated bench's CAN bus.
pub(crate) fn can_nodes(options: &Options) -> Result<Vec<Box<dyn Node>>> {
    Ok(vec![Box::new(can::CanBoard::new(options)?)])
}

/// The targets on the populated bench's RS-485 line.
pub(crate) fn serial_peers(options: &Options) -> Result<Vec<Box<dyn SerialPeer>>> {
    Ok(vec![Box::new(serial::SerialBoard::new(options)?)])
}
