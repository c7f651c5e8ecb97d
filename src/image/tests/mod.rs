//! Builders for the files that the tests read.

mod flashing;
mod foreign;
mod formats;
mod linked;
mod properties;
mod surroundings;
mod units;

use super::srec::encode;
use super::{ByteOrder, Format, Image, Options, Unit};
use crate::{ErrorKind, Result};

const C2000: u8 = 141;
const ARM: u8 = 40;
const S9: &str = "S9030000FC";
const EOF: &str = ":00000001FF";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Image> {
    Image::parse("app", bytes.as_ref(), &Options::default())
}

fn parse_as(unit: Unit, bytes: impl AsRef<[u8]>) -> Result<Image> {
    Image::parse("app", bytes.as_ref(), &Options { unit: Some(unit), ..Options::default() })
}

fn at_base(base: u32) -> Options {
    Options { base: Some(base), ..Options::default() }
}

#[track_caller]
fn refusal(result: Result<Image>) -> String {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Image, "{error}");
    error.to_string()
}

fn contents(image: &Image) -> Vec<(u32, Vec<u8>)> {
    image.segments().iter().map(|segment| (segment.address(), segment.data().to_vec())).collect()
}

fn hex_record(kind: u8, offset: u16, data: &[u8]) -> String {
    let mut bytes = [&[data.len() as u8][..], &offset.to_be_bytes(), &[kind], data].concat();
    bytes.push(bytes.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte)));
    bytes.iter().fold(":".into(), |line, byte| format!("{line}{byte:02X}"))
}

/// A whole file with one data record for each `(address, data)`.
fn file(format: Format, records: &[(u32, Vec<u8>)]) -> String {
    if format == Format::TiTxt {
        return ti_txt(records);
    }
    let line = |(address, data): &(u32, Vec<u8>)| match format {
        Format::SRecord => encode(3, *address, data) + "\n",
        _ => {
            let upper = hex_record(4, 0, &address.to_be_bytes()[..2]);
            format!("{upper}\n{}\n", hex_record(0, *address as u16, data))
        }
    };
    records.iter().map(line).collect::<String>() + if format == Format::SRecord { S9 } else { EOF }
}

/// S-records of the given `(address, length)`, in which no two bytes are the same.
fn spaced(layout: &[(u32, usize)]) -> String {
    let mut values = 0..=u8::MAX;
    let records = layout.iter().map(|&(at, length)| (at, values.by_ref().take(length).collect()));
    file(Format::SRecord, &records.collect::<Vec<_>>())
}

/// A linked C2000 COFF file with a section for each `(load address, flags, words)`.
fn coff(sections: &[(u32, u32, &[u16])]) -> Vec<u8> {
    let mut bytes = vec![0; 50];
    bytes[..4].copy_from_slice(&[0xC2, 0, sections.len() as u8, 0]);
    bytes[16..22].copy_from_slice(&[28, 0, 0x03, 0x01, 0x9D, 0]);
    bytes[38..42].copy_from_slice(&0x30_0010u32.to_le_bytes());
    let mut offset = 50 + 48 * sections.len() as u32;
    for &(load, flags, words) in sections {
        let (run, size) = (0x8000, words.len() as u32);
        let fields = [0, 0, run, load, size, offset, 0, 0, 0, 0, flags, 0];
        bytes.extend(fields.into_iter().flat_map(u32::to_le_bytes));
        offset += 2 * size;
    }
    bytes.extend(sections.iter().flat_map(|section| section.2).flat_map(|word| word.to_le_bytes()));
    bytes
}

/// A little-endian ELF32 program with a segment for each `(load address, data)`, and no sections.
fn elf(machine: u8, segments: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let mut bytes = b"\x7FELF\x01\x01\x01".to_vec();
    bytes.resize(52, 0);
    bytes[16..21].copy_from_slice(&[2, 0, machine, 0, 1]);
    (bytes[24], bytes[28], bytes[42], bytes[44]) = (0x10, 52, 32, segments.len() as u8);
    let mut offset = 52 + 32 * segments.len() as u32;
    for (load, data) in segments {
        let (run, size) = (0x8000, data.len() as u32);
        bytes.extend(
            [1, offset, run, *load, size, size + 8, 5, 1].into_iter().flat_map(u32::to_le_bytes),
        );
        offset += size;
    }
    bytes.extend(segments.iter().flat_map(|(_, data)| data));
    bytes
}

fn ti_txt(segments: &[(u32, Vec<u8>)]) -> String {
    let line =
        |data: &[u8]| data.iter().map(|byte| format!("{byte:02X} ")).collect::<String>() + "\n";
    let section = |(address, data): &(u32, Vec<u8>)| {
        format!("@{address:04x}\n{}", data.chunks(16).map(line).collect::<String>())
    };
    segments.iter().map(section).collect::<String>() + "q"
}
