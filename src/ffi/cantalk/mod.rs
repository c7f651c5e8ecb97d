//! CAN-TALK
//!
//! NTI's monitor protocol, on any handle that has CAN. Call bbus_can_start first; the application
//! goes on receiving every frame. `node` is 1 to 63. Addresses count bytes and have 24 bits, and a
//! word's low byte has the lower address. Calls to one node take turns, and calls to different
//! nodes run side by side. Node 0 may be named if it alone answers a broadcast.
//!
//! A silent node gives BBUS_ERR_TIMEOUT. Reads are tried again before that; nothing else is, so a
//! request that timed out may have been carried out. A node's refusal gives BBUS_ERR_REFUSED, with
//! its result code in bbus_last_device_code.

pub(super) mod broadcast;
pub(super) mod flash;
pub(super) mod messages;

use super::prelude::*;
use crate::cantalk::{CanTalk, Node, Timeouts, node_number};
use std::time::Duration;

/// How long to wait for nodes, in milliseconds and at most an hour. Zero is the default.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct bbus_cantalk_timeouts {
    /// sizeof(bbus_cantalk_timeouts).
    pub size: u32,
    /// For a reply. The default is the address's timeout_ms.
    pub reply_ms: u32,
    /// For the result of an erase or a write to flash that a node has acknowledged: 30,000.
    pub erase_ms: u32,
    /// For one more node to answer a broadcast or a scan: 300.
    pub quiet_ms: u32,
}

fn with_cantalk(handle: bbus_handle, work: impl FnOnce(&CanTalk) -> Result<()>) -> bbus_status {
    with_device(handle, |device| work(&device.cantalk()?))
}

fn with_node(
    handle: bbus_handle,
    node: u32,
    work: impl FnOnce(&Node) -> Result<()>,
) -> bbus_status {
    with_cantalk(handle, |client| work(&client.node(node_number(node)?)?))
}

fn word(value: u32) -> Result<u16> {
    value.try_into().map_err(|_| Error::argument(format!("0x{value:X} does not fit a 16-bit word")))
}

fn switch(value: u32) -> Result<bool> {
    match value {
        0 | 1 => Ok(value == 1),
        _ => Err(Error::argument(format!(
            "broadcasts are enabled by 1 or disabled by 0, not {value}"
        ))),
    }
}

/// Sets the timeouts of all later CAN-TALK calls and jobs on this handle. Null restores the defaults.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_set_timeouts(
    handle: bbus_handle,
    timeouts: *const bbus_cantalk_timeouts,
) -> bbus_status {
    with_cantalk(handle, |client| {
        let given = options(timeouts)?;
        let [reply, erase, quiet] = [given.reply_ms, given.erase_ms, given.quiet_ms]
            .map(|ms| (ms > 0).then(|| Duration::from_millis(ms.into())));
        client.set_timeouts(Timeouts { reply, erase, quiet })
    })
}

/// Reads any number of bytes at any address: in blocks, or in words from an old monitor. After a
/// failure `data` is unchanged.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_read(
    handle: bbus_handle,
    node: u32,
    address: u32,
    data: *mut u8,
    length: u32,
) -> bbus_status {
    with_node(handle, node, |node| {
        buffer(data, length, "data")?.fill(&node.read(address, length as usize)?)
    })
}

/// Writes any number of bytes to any address in RAM: in blocks, or in words to an old monitor. A
/// word that `data` covers by half is read, and written back with its other byte.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_write(
    handle: bbus_handle,
    node: u32,
    address: u32,
    data: *const u8,
    length: u32,
) -> bbus_status {
    with_node(handle, node, |node| node.write(address, bytes(data, length, "data")?))
}

/// Service 0x10: reads the word at an even address.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_read_word(
    handle: bbus_handle,
    node: u32,
    address: u32,
    value: *mut u32,
) -> bbus_status {
    with_node(handle, node, |node| out(value, "value")?.store(node.read_word(address)))
}

/// Service 0x11: writes a 16-bit word to an even address in RAM.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_cantalk_write_word(
    handle: bbus_handle,
    node: u32,
    address: u32,
    value: u32,
) -> bbus_status {
    with_node(handle, node, |node| node.write_word(address, word(value)?))
}

/// Service 0x12: writes a 16-bit word to an even address in erased flash.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_cantalk_write_flash_word(
    handle: bbus_handle,
    node: u32,
    address: u32,
    value: u32,
) -> bbus_status {
    with_node(handle, node, |node| node.write_flash_word(address, word(value)?))
}

/// Service 0x20: starts the user program at `address`.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_cantalk_start_program(
    handle: bbus_handle,
    node: u32,
    address: u32,
) -> bbus_status {
    with_node(handle, node, |node| node.start_program(address))
}

/// Service 0x21: stops the user program.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_cantalk_stop_program(handle: bbus_handle, node: u32) -> bbus_status {
    with_node(handle, node, Node::stop_program)
}

/// Service 0x22: resets the node.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_cantalk_reset(handle: bbus_handle, node: u32) -> bbus_status {
    with_node(handle, node, Node::reset)
}

/// Service 0x23: erases the whole flash sector that holds `address`, and waits for the result.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_cantalk_erase_sector(
    handle: bbus_handle,
    node: u32,
    address: u32,
) -> bbus_status {
    with_node(handle, node, |node| node.erase_sector(address))
}

/// Service 0x24: has the node take broadcasts (1) or ignore them (0).
#[unsafe(no_mangle)]
pub extern "C" fn bbus_cantalk_set_broadcast(
    handle: bbus_handle,
    node: u32,
    enabled: u32,
) -> bbus_status {
    with_node(handle, node, |node| node.set_broadcast(switch(enabled)?))
}

/// Service 0x30: reads an even number of bytes, 2 to 254, at an even address. Needs monitor 1.7.2.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_read_block(
    handle: bbus_handle,
    node: u32,
    address: u32,
    data: *mut u8,
    length: u32,
) -> bbus_status {
    with_node(handle, node, |node| {
        buffer(data, length, "data")?.fill(&node.read_block(address, length as usize)?)
    })
}

/// Service 0x31: writes an even number of bytes, 2 to 254, to an even address in RAM. Needs
/// monitor 1.7.2.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_write_block(
    handle: bbus_handle,
    node: u32,
    address: u32,
    data: *const u8,
    length: u32,
) -> bbus_status {
    with_node(handle, node, |node| node.write_block(address, bytes(data, length, "data")?))
}

/// Service 0x32: writes an even number of bytes to an even address in erased flash. Unlike
/// bbus_cantalk_flash, it neither erases nor reads back.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_download(
    handle: bbus_handle,
    node: u32,
    address: u32,
    data: *const u8,
    length: u32,
) -> bbus_status {
    with_node(handle, node, |node| node.download(address, bytes(data, length, "data")?))
}
