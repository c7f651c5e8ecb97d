//! What a flash job is to do, checked before anything is sent.

use super::Nodes;
use super::memory::pieces;
use super::wire::{ADDRESS_SPACE, BROADCAST, check_node, check_range};
use crate::image::{Image, Unit};
use crate::{Error, ErrorKind, Result};

/// Assumed: erased flash reads as this, and writing it changes nothing.
pub(super) const BLANK: u8 = 0xFF;
const MIN_SECTOR: u32 = 64;

/// Whether a flash job starts the new program, and where.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// The program stays stopped.
    #[default]
    No,
    /// At the start address that the file gives.
    Entry,
    /// At this address.
    At(u32),
}

/// How to flash. The default erases what is not blank, downloads and verifies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlashOptions {
    /// The size of the smallest sector in bytes, a power of two. The job then erases every sector
    /// that the image touches, and saves reading them first.
    pub sector_size: Option<u32>,
    /// What happens once every node is verified.
    pub start: Start,
    /// Accept a file without an end record.
    pub allow_incomplete: bool,
    /// Check that the nodes answer and have memory under the image, and change nothing.
    pub dry_run: bool,
}

pub(super) struct Plan {
    pub name: String,
    pub nodes: Nodes,
    /// The image's segments, padded to whole words.
    pub runs: Vec<(u32, Vec<u8>)>,
    pub image_bytes: usize,
    pub sector_size: Option<u32>,
    pub start: Option<u32>,
    pub dry_run: bool,
}

impl Plan {
    pub fn new(nodes: &[u8], image: &Image, options: &FlashOptions) -> Result<Self> {
        let nodes: Nodes =
            nodes.iter().map(|node| check_node((*node).into())).collect::<Result<_>>()?;
        if nodes.is_empty() {
            return Err(Error::argument("name at least one node to flash"));
        }
        if nodes.contains(BROADCAST) && nodes.len() > 1 {
            return Err(Error::argument("node 0 means every node, so name no other beside it"));
        }
        let sizes = MIN_SECTOR..=ADDRESS_SPACE as u32;
        if let Some(size) =
            options.sector_size.filter(|n| !n.is_power_of_two() || !sizes.contains(n))
        {
            return Err(Error::argument(format!(
                "a sector size is a power of two from {MIN_SECTOR} to {ADDRESS_SPACE}, not {size}"
            )));
        }
        let (image, name) = (image.in_unit(Unit::Byte)?, image.name().to_owned());
        image.require_complete(options.allow_incomplete)?;
        let mut runs: Vec<(u32, Vec<u8>)> = Vec::new();
        for segment in image.segments() {
            let address = segment.address();
            check_range(address, segment.data().len()).map_err(|error| {
                error.with_kind(ErrorKind::Image).at(&name).and("was it built for another board?")
            })?;
            let mut data = [&[BLANK][..address as usize % 2], segment.data()].concat();
            data.resize(data.len().next_multiple_of(2), BLANK);
            runs.push((address & !1, data));
        }
        let no_entry = || Error::argument(format!("{name} gives no start address; name one"));
        let start = match options.start {
            Start::No => None,
            Start::Entry => Some(image.entry().ok_or_else(no_entry)?),
            Start::At(address) => Some(address),
        };
        start.map_or(Ok(()), |address| check_range(address, 1))?;
        let (image_bytes, sector_size) = (image.byte_count(), options.sector_size);
        Ok(Self { name, nodes, runs, image_bytes, sector_size, start, dry_run: options.dry_run })
    }

    /// The bytes that go to each node.
    pub fn size(&self) -> usize {
        self.runs.iter().map(|(_, data)| data.len()).sum()
    }

    pub fn pieces(&self, size: usize) -> impl Iterator<Item = (u32, &[u8])> {
        self.runs.iter().flat_map(move |(address, data)| pieces(*address, data, size))
    }
}
