//! How a firmware file is to be read.

use std::fmt::{self, Display};

/// How a firmware file is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Motorola S-records, S0 to S9.
    SRecord = 1,
    /// Intel HEX, record types 00 to 05.
    IntelHex = 2,
    /// The COFF `.out` file of TI's C2000 linker.
    Coff = 3,
    /// Bare data, placed at [`Options::base`].
    Binary = 4,
    /// A linked ELF program, which includes the `.out` file of a C2000 EABI project.
    Elf = 5,
    /// TI-TXT, as for the MSP430.
    TiTxt = 6,
}

impl Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::SRecord => "Motorola S-record",
            Self::IntelHex => "Intel HEX",
            Self::Coff => "TI C2000 COFF",
            Self::Binary => "raw binary",
            Self::Elf => "ELF",
            Self::TiTxt => "TI-TXT",
        })
    }
}

/// What one address holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Unit {
    /// Eight bits.
    Byte = 1,
    /// Sixteen bits, as on TI's C2000 parts. Data holds each word high byte first.
    Word = 2,
}

impl Unit {
    /// The number of bytes at one address.
    pub fn bytes(self) -> usize {
        match self {
            Self::Byte => 1,
            Self::Word => 2,
        }
    }
}

impl Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Byte => "byte",
            Self::Word => "word",
        })
    }
}

/// How a text file or a raw binary holds each 16-bit word. Neither records it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ByteOrder {
    /// As `hex2000 -order MS -romwidth 16` writes them.
    HighFirst = 1,
    /// As `hex2000 -b` writes them. The file's addresses then count words.
    LowFirst = 2,
}

/// How to read a file. The default works everything out from the content.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// Reads the file as this format, whatever it looks like. With `Binary`, nothing is refused
    /// for being text, an archive or the like.
    pub format: Option<Format>,
    /// Takes addresses to count this unit, however the records are spaced.
    pub unit: Option<Unit>,
    /// The address of a raw binary's first byte or word. Other formats refuse it.
    pub base: Option<u32>,
    /// The order of each word's bytes. By default the high byte comes first, except in ELF and COFF.
    pub byte_order: Option<ByteOrder>,
}
