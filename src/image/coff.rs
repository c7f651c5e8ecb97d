//! The COFF files of TI's C2000 linker.

use object::ReadRef;

use super::records::Records;
use super::sections::{Loader, not_linked};
use super::{Fault, Parsed, Unit};

const VERSION: u16 = 0x00C2;
const TARGET_C2000: u16 = 0x009D;
/// TI's other families. They are recognised so that the refusal can name the cause.
const OTHER_TARGETS: [u16; 6] = [0x0097, 0x0098, 0x0099, 0x009C, 0x00A0, 0x00A1];

const FILE_HEADER_BYTES: usize = 22;
const SECTION_HEADER_BYTES: usize = 48;
const SYMBOL_BYTES: u64 = 18;
const FILE_IS_EXECUTABLE: u16 = 0x0002;
/// Dummy, no-load, copy (debug information) and uninitialised sections.
const SECTION_IS_NOT_LOADED: u32 = 0x01 | 0x02 | 0x10 | 0x80;

/// A header whose length has been checked.
struct Header<'a>(&'a [u8]);

impl Header<'_> {
    fn u16(&self, offset: usize) -> u16 {
        u16::from_le_bytes([self.0[offset], self.0[offset + 1]])
    }

    fn u32(&self, offset: usize) -> u32 {
        u32::from(self.u16(offset)) | u32::from(self.u16(offset + 2)) << 16
    }
}

pub(super) fn is_coff(bytes: &[u8]) -> bool {
    bytes.get(..FILE_HEADER_BYTES).map(Header).is_some_and(|header| {
        let target = header.u16(20);
        header.u16(0) == VERSION && (target == TARGET_C2000 || OTHER_TARGETS.contains(&target))
    })
}

pub(super) fn read<'a>(source: impl ReadRef<'a>) -> Parsed<Records> {
    let mut loader = Loader::new(source, Unit::Word);
    let start = source.read_bytes_at(0, FILE_HEADER_BYTES as u64).unwrap_or_default();
    if !is_coff(start) {
        return Err(Fault::new("no TI COFF header at the start of the file"));
    }
    let file = Header(start);
    let (sections, optional_bytes) = (file.u16(2), file.u16(16));
    let (flags, target) = (file.u16(18), file.u16(20));
    if target != TARGET_C2000 {
        return Err(Fault::new(format!(
            "a COFF file for TI target 0x{target:04X}, not for the C2000; \
             convert it to Intel HEX with that family's hex utility"
        )));
    }
    if flags & FILE_IS_EXECUTABLE == 0 {
        return Err(not_linked());
    }
    let bytes = u64::from(optional_bytes) + u64::from(sections) * SECTION_HEADER_BYTES as u64;
    let headers = loader.part(FILE_HEADER_BYTES as u64, bytes, "the section table")?;
    let (optional, table) = headers.split_at(optional_bytes.into());
    loader.records.entry = optional.get(16..20).map(|field| Header(field).u32(0));
    let strings = u64::from(file.u32(8)) + SYMBOL_BYTES * u64::from(file.u32(12));
    for (number, section) in (1..).zip(table.chunks(SECTION_HEADER_BYTES).map(Header)) {
        let (address, length) = (section.u32(12).into(), 2 * u64::from(section.u32(16)));
        let offset = section.u32(20).into();
        if length == 0 || offset == 0 || section.u32(40) & SECTION_IS_NOT_LOADED != 0 {
            continue;
        }
        loader.load(number, address, (offset, length))?;
        // A name of more than 8 characters is in the string table.
        let name = match (section.u32(0), section.u32(4)) {
            (0, at @ 1..) => loader.string(strings + u64::from(at)),
            _ => &section.0[..8],
        };
        loader.name(address, length, name);
    }
    Ok(loader.records)
}
