//! CAN-TALK flashing
//!
//! The job stops each node's program, erases the whole sectors in which the node differs from the
//! image, downloads it and reads it back. Its notes say what was erased. Several nodes get the image
//! by broadcast, which no other node stores. Until the job ends, other calls to its node give
//! BBUS_ERR_BUSY; with several nodes, calls to any node do. The image's addresses must count bytes.

use super::{with_cantalk, with_node};
use crate::cantalk::{FlashOptions, Start, node_number};
use crate::ffi::image::image_of;
use crate::ffi::prelude::*;
use crate::image::{Image, Options};

/// Once every node is verified, start the program at the address that the file gives.
pub const BBUS_CANTALK_FLASH_START: u32 = 1;
/// Accept a file without an end record.
pub const BBUS_CANTALK_FLASH_ALLOW_INCOMPLETE: u32 = 2;
/// Check that the nodes answer and have memory under the image, and change nothing.
pub const BBUS_CANTALK_FLASH_DRY_RUN: u32 = 4;
/// Once every node is verified, start the program at `start_address`.
pub const BBUS_CANTALK_FLASH_START_AT: u32 = 8;
/// Flash every node that answers a broadcast. `node` and `nodes` must be 0.
pub const BBUS_CANTALK_FLASH_ALL_NODES: u32 = 16;
/// Compare the nodes with the image, and change nothing. A difference is BBUS_ERR_VERIFY.
pub const BBUS_CANTALK_FLASH_VERIFY_ONLY: u32 = 32;

/// Which nodes to flash, and how. There is no default node.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct bbus_cantalk_flash_options {
    /// sizeof(bbus_cantalk_flash_options).
    pub size: u32,
    /// BBUS_CANTALK_FLASH_ flags.
    pub flags: u32,
    /// The node, or 0 if `nodes` names them all.
    pub node: u32,
    /// The size of the smallest sector in bytes, a power of two. With 0, the job erases only where
    /// the node differs from the image and is not blank.
    pub sector_size: u32,
    /// More nodes: bit n stands for node n, from 1 to 63.
    pub nodes: u64,
    /// For BBUS_CANTALK_FLASH_START_AT.
    pub start_address: u32,
    /// Zero.
    pub reserved: u32,
}

impl bbus_cantalk_flash_options {
    fn checked(self) -> Result<(Vec<u8>, FlashOptions)> {
        let has = |flag| self.flags & flag != 0;
        known_flags(self.flags, 2 * BBUS_CANTALK_FLASH_VERIFY_ONLY - 1)?;
        if self.nodes & 1 != 0 || self.reserved != 0 {
            return Err(Error::argument("`reserved` and bit 0 of `nodes` must be zero"));
        }
        let mut nodes: Vec<u8> = (1..64).filter(|node| self.nodes >> node & 1 != 0).collect();
        nodes.extend(Some(node_number(self.node)?).filter(|node| *node != 0));
        nodes.extend(has(BBUS_CANTALK_FLASH_ALL_NODES).then_some(0));
        let start = match (has(BBUS_CANTALK_FLASH_START_AT), has(BBUS_CANTALK_FLASH_START)) {
            (true, _) => Start::At(self.start_address),
            _ if self.start_address != 0 => {
                return Err(Error::argument("`start_address` needs BBUS_CANTALK_FLASH_START_AT"));
            }
            (false, true) => Start::Entry,
            (false, false) => Start::No,
        };
        let sector_size = Some(self.sector_size).filter(|size| *size != 0);
        let allow_incomplete = has(BBUS_CANTALK_FLASH_ALLOW_INCOMPLETE);
        let dry_run = has(BBUS_CANTALK_FLASH_DRY_RUN);
        let (verify_only, usual) = (has(BBUS_CANTALK_FLASH_VERIFY_ONLY), FlashOptions::default());
        Ok((
            nodes,
            FlashOptions { sector_size, start, allow_incomplete, dry_run, verify_only, ..usual },
        ))
    }
}

unsafe fn flash(
    handle: bbus_handle,
    image: impl FnOnce(&mut FlashOptions) -> Result<Image>,
    given: *const bbus_cantalk_flash_options,
    job: *mut bbus_handle,
) -> bbus_status {
    clear(job);
    with_cantalk(handle, |client| {
        let (job, (nodes, mut how)) = (out(job, "job")?, options(given)?.checked()?);
        let image = image(&mut how)?;
        job.store(register(client.flash(&nodes, &image, &how)?))
    })
}

/// Starts a job that flashes `image` to the nodes that `options` names.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_flash(
    handle: bbus_handle,
    image: bbus_handle,
    options: *const bbus_cantalk_flash_options,
    job: *mut bbus_handle,
) -> bbus_status {
    flash(handle, |_| image_of(image), options, job)
}

/// Like bbus_cantalk_flash, for a file whose format is recognised by its content.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_flash_file(
    handle: bbus_handle,
    path: *const c_char,
    options: *const bbus_cantalk_flash_options,
    job: *mut bbus_handle,
) -> bbus_status {
    flash(handle, |_| Image::open(text(path, "path")?, &Options::default()), options, job)
}

/// Like bbus_cantalk_flash, but the job first saves all that it may erase to `path`, a .hex, .s19 or
/// .bin file. If that fails, nothing is erased. With several nodes each gets its own file, such as
/// old.node2.hex, and an older file is kept as old.1.hex. The backup covers each block of
/// `largest_sector` bytes that the image touches: a power of two, or 0 for 128 KiB.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_flash_with_backup(
    handle: bbus_handle,
    image: bbus_handle,
    options: *const bbus_cantalk_flash_options,
    path: *const c_char,
    largest_sector: u32,
    job: *mut bbus_handle,
) -> bbus_status {
    let prepare = |how: &mut FlashOptions| {
        how.backup = Some(text(path, "path")?.into());
        how.largest_sector = Some(largest_sector).filter(|size| *size != 0);
        image_of(image)
    };
    flash(handle, prepare, options, job)
}

/// Starts a job that reads `length` bytes of a node's memory into `path`, a .hex, .s19 or .bin file.
/// The file appears, or replaces an older one, only once all of it is written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_cantalk_save(
    handle: bbus_handle,
    node: u32,
    address: u32,
    length: u32,
    path: *const c_char,
    job: *mut bbus_handle,
) -> bbus_status {
    clear(job);
    with_node(handle, node, |node| {
        let job = out(job, "job")?;
        job.store(register(node.save(address, length as usize, text(path, "path")?)?))
    })
}
