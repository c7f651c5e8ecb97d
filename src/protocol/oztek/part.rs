//! The DSPs that the bootloader runs on, and their flash.

use super::wire::Reply;
use crate::image::Image;
use crate::{Error, ErrorKind, Result};

/// The word after the last of sector A, in each of the two memory maps.
pub(super) const FLASH_ENDS: [u32; 2] = [END_280X, END_2833X];
const END_280X: u32 = 0x3F_8000;
const END_2833X: u32 = 0x34_0000;
/// Its bit in a mask of sectors.
pub(super) const SECTOR_A: u32 = 1;

/// Sectors are of one size, and run downward from A at the top.
#[derive(Debug)]
pub(super) struct Part {
    pub number: u32,
    ids: &'static [u16],
    /// The word after the last of sector A.
    pub end: u32,
    sector_words: u32,
    sectors: u32,
}

const fn part(number: u32, ids: &'static [u16], end: u32, sector_words: u32, sectors: u32) -> Part {
    Part { number, ids, end, sector_words, sectors }
}

static PARTS: [Part; 15] = [
    part(2801, &[0x2C], END_280X, 0x1000, 4),
    part(2802, &[0x24], END_280X, 0x2000, 4),
    part(2806, &[0x34], END_280X, 0x2000, 4),
    part(2808, &[0x3C], END_280X, 0x4000, 4),
    part(2809, &[0xFE], END_280X, 0x4000, 8),
    // The document gives these three a map and no id.
    part(28066, &[], END_280X, 0x4000, 8),
    part(28067, &[], END_280X, 0x4000, 8),
    part(28068, &[], END_280X, 0x4000, 8),
    part(28069, &[0x9C, 0x9D, 0x9E, 0x9F], END_280X, 0x4000, 8),
    // Assumed: these three, which have an id and no map, have those of the 28332, 28334 and 28335.
    part(28232, &[0xE6], END_2833X, 0x4000, 4),
    part(28234, &[0xE7], END_2833X, 0x4000, 8),
    part(28235, &[0xE8], END_2833X, 0x8000, 8),
    part(28332, &[0xED], END_2833X, 0x4000, 4),
    part(28334, &[0xEE], END_2833X, 0x4000, 8),
    part(28335, &[0xEF], END_2833X, 0x8000, 8),
];

impl Part {
    pub fn numbered(number: u32) -> Result<&'static Self> {
        PARTS.iter().find(|part| part.number == number).ok_or_else(|| {
            let known = PARTS.each_ref().map(|part| part.number.to_string()).join(", ");
            Error::argument(format!("there is no part {number}; the parts are {known}"))
        })
    }

    pub fn all_sectors(&self) -> u32 {
        (1 << self.sectors) - 1
    }

    /// The mask of the sectors that hold the image, all of which must lie in this part's flash.
    pub fn sectors_of(&self, image: &Image) -> Result<u32> {
        let (start, last) = (self.end - self.sectors * self.sector_words, self.end - 1);
        let sector = |address: u32| (last - address) / self.sector_words;
        image.segments().iter().try_fold(0, |mask, segment| {
            let outside = match (segment.address(), segment.last_address()) {
                (first, _) if first < start => first,
                (first, end) if end > last => first.max(self.end),
                (first, end) => {
                    return Ok((sector(end)..=sector(first)).fold(mask, |mask, n| mask | 1 << n));
                }
            };
            let message = format!(
                "{}: {} is outside the {}'s flash (0x{start:X}-0x{last:X}); \
                 was it built for another part, or to run from RAM?",
                image.name(),
                image.data_at(outside),
                self.number
            );
            Err(Error::new(ErrorKind::Image, message))
        })
    }
}

/// The sectors in a mask, as in "flash sectors A, C, D".
pub(super) fn sector_names(mask: u32) -> String {
    let letters = ('A'..='H').enumerate().filter(|(bit, _)| mask >> bit & 1 == 1);
    let letters: Vec<_> = letters.map(|(_, letter)| letter.to_string()).collect();
    format!("flash sector{} {}", if letters.len() == 1 { "" } else { "s" }, letters.join(", "))
}

/// What a bootloader says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// The bootloader's major revision.
    pub major: u8,
    /// The bootloader's minor revision.
    pub minor: u8,
    /// TI's id of the DSP, such as 0x00EF.
    pub part_id: u16,
    /// The DSP's number, such as 28335, if the bootloader's document lists its id.
    pub part: Option<u32>,
}

impl Identity {
    pub(super) fn of(reply: &Reply) -> Self {
        // Every listed id fits one byte, so the order of the two cannot be mistaken.
        let listed =
            |id| Some((id, Some(PARTS.iter().find(|part| part.ids.contains(&id))?.number)));
        let sent = reply.part_id();
        let (part_id, part) = listed(sent).or(listed(sent.swap_bytes())).unwrap_or((sent, None));
        Self { major: reply.data[0], minor: reply.data[1], part_id, part }
    }
}

impl std::fmt::Display for Identity {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "bootloader {}.{} on ", self.major, self.minor)?;
        match self.part {
            Some(part) => write!(out, "a {part}"),
            None => write!(out, "an unknown part (id 0x{:04X})", self.part_id),
        }
    }
}
