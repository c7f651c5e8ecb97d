use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;

type Contents = Vec<(u32, Vec<u8>)>;

fn text_format() -> impl Strategy<Value = Format> {
    select(&[Format::SRecord, Format::IntelHex, Format::TiTxt][..])
}

/// Segments with gaps between them, and the same data as shuffled records.
fn memory(unit: Unit) -> impl Strategy<Value = (Contents, Contents)> {
    let width = unit.bytes();
    let start = if unit == Unit::Word { 0x30_0000..0x33_0000 } else { 0..0xFFF0_0000u32 };
    let runs = vec((vec(any::<u8>(), 200..400), 1..3000u32), 1..4);
    (start, runs, 1..=32usize).prop_flat_map(move |(mut address, runs, step)| {
        let (mut segments, mut records) = (Vec::new(), Vec::new());
        for (mut data, gap) in runs {
            data.truncate(data.len() / width * width);
            let chunks = data.chunks(step * width).map(<[u8]>::to_vec);
            records.extend((address..).step_by(step).zip(chunks));
            let next = address + (data.len() / width) as u32 + gap;
            segments.push((std::mem::replace(&mut address, next), data));
        }
        (Just(segments), Just(records).prop_shuffle())
    })
}

fn encoded(text: &str, encoding: u8) -> Vec<u8> {
    match encoding {
        0 => text.into(),
        1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        2 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        3 => text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        _ => text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, ..crate::seeded() })]

    #[test]
    fn shuffled_records_give_back_the_memory_and_its_unit(
        format in text_format(),
        (unit, (segments, records)) in select(&[Unit::Byte, Unit::Word][..])
            .prop_flat_map(|unit| (Just(unit), memory(unit))),
    ) {
        let image = parse(file(format, &records))?;
        prop_assert_eq!((image.unit(), contents(&image)), (unit, segments));
    }

    #[test]
    fn elf_segments_give_back_the_memory(
        (unit, (segments, mut records)) in select(&[Unit::Byte, Unit::Word][..])
            .prop_flat_map(|unit| (Just(unit), memory(unit))),
        cut: Index,
    ) {
        if records.len() > 255 {
            records = segments.clone();
        }
        records.iter_mut().for_each(|(_, data)| data.chunks_mut(unit.bytes()).for_each(<[u8]>::reverse));
        let bytes = elf(if unit == Unit::Word { C2000 } else { ARM }, &records);
        let image = parse(&bytes)?;
        prop_assert_eq!((image.unit(), contents(&image)), (unit, segments));
        prop_assert!(parse(&bytes[..cut.index(bytes.len())]).is_err());
    }

    /// Records at even steps are kept as one entry, which must not show.
    #[test]
    fn interleaved_rows_of_records_read_as_each_would_alone(
        rows in vec((0..600u32, 1..5usize, 0..9u32, 1..300u32), 1..5),
    ) {
        let value = |address: u32| (address % 251) as u8;
        let records: Contents = rows.iter().flat_map(|&(start, length, step, count)| {
            (0..count).map(move |n| start + n * step).map(move |at| (at, (at..).take(length).map(value).collect()))
        }).collect();
        let cells = |runs: &Contents| -> std::collections::BTreeMap<u32, u8> {
            runs.iter().flat_map(|(at, data)| (*at..).zip(data.clone())).collect()
        };
        let image = parse_as(Unit::Byte, file(Format::SRecord, &records))?;
        prop_assert_eq!(cells(&contents(&image)), cells(&records));
    }

    #[test]
    fn random_bytes_are_a_program_and_any_prose_is_not(
        bytes in vec(any::<u8>(), 256..400),
        prose in "[g-pt-z][a-zé ,.\r\n]{20,200}",
        encoding in 0..5u8,
    ) {
        Image::parse("app", &bytes, &at_base(0))?.as_program(Unit::Byte)?;
        let text = Image::parse("app", &encoded(&prose, encoding), &at_base(0))?;
        prop_assert!(refusal(text.as_program(Unit::Byte)).contains("this is text"));
    }

    #[test]
    fn files_as_people_save_them_read_the_same(
        format in text_format(),
        (segments, records) in memory(Unit::Byte),
        start in select(&["", "\u{FEFF}", "\n\n", "\u{FEFF}\r\n  "][..]),
        line_end in select(&["\r\n", "\r", "\r\r\n", " \t\n", "\n\n", "\u{A0}\n"][..]),
        end in select(&["", "\n", "\x1A", "\r\n\x1A\x1A", "\n\0\0"][..]),
        lower_case: bool,
        encoding in 0..5u8,
    ) {
        let text = format!("{start}{}{end}", file(format, &records).replace('\n', line_end));
        let text = if lower_case { text.to_lowercase() } else { text };
        let image = parse(encoded(&text, encoding))?;
        prop_assert_eq!(contents(&image), segments);
        prop_assert!(image.warnings().is_empty());
    }

    #[test]
    fn a_stray_record_among_bytes_is_a_conflict(
        (_, mut records) in memory(Unit::Byte),
        victim: Index,
    ) {
        let (address, data) = victim.get(&records).clone();
        let half = data.len() / 2;
        records.push((address + half as u32, data[half..].iter().map(|byte| !byte).collect()));
        let message = refusal(parse(file(Format::SRecord, &records)));
        let start = format!("app line {}: overlaps", records.len());
        prop_assert!(message.starts_with(&start), "{}", message);
    }

    #[test]
    fn a_file_cut_anywhere_is_never_complete(
        format in text_format(),
        (_, records) in memory(Unit::Byte),
        cut: Index,
    ) {
        let text = file(format, &records);
        let image = parse(&text[..cut.index(text.len())]);
        prop_assert!(!image.is_ok_and(|image| image.is_complete()));
    }

    #[test]
    fn a_changed_character_in_intel_hex_never_changes_the_data(
        (segments, records) in memory(Unit::Byte),
        place: Index,
        value: u8,
    ) {
        let mut bytes = file(Format::IntelHex, &records).into_bytes();
        *place.get_mut(&mut bytes) = value;
        match parse(bytes) {
            Ok(image) => prop_assert_eq!(contents(&image), segments),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }

    #[test]
    fn damage_gives_ordered_segments_or_a_printable_error(
        mut bytes in prop_oneof![
            Just(coff(&[(0x100, 0x20, &[1, 2, 3]), (0x103, 0x40, &[4])])),
            Just(elf(C2000, &[(0x100, vec![1, 2, 3, 4]), (0x102, vec![5, 6])])),
            Just(ti_txt(&[(0, vec![1; 20]), (20, vec![2])]).into_bytes()),
            Just(spaced(&[(0, 4), (4, 3)]).into_bytes()),
            vec(any::<u8>(), 1..100),
        ],
        damage in vec(any::<(Index, u8)>(), 1..8),
    ) {
        for (place, value) in damage {
            *place.get_mut(&mut bytes) = value;
        }
        match parse(bytes) {
            Ok(image) => prop_assert!(
                image.segments().is_sorted_by(|a, b| a.last_address() + 1 < b.address())
            ),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }

    #[test]
    fn saved_memory_reads_back(
        format in select(&[Format::SRecord, Format::IntelHex][..]),
        start in select(&[0, 0xFF00, 0xFFF1, 0xFF_FF01][..]),
        (segments, _) in memory(Unit::Byte),
    ) {
        let runs: Contents = segments.iter().map(|(at, data)| (at - segments[0].0 + start, data.clone())).collect();
        let mut text = Vec::new();
        crate::image::write::encode(format, &runs, &mut text)?;
        let image = parse(text)?;
        prop_assert_eq!((image.format(), contents(&image), image.warnings()), (format, runs, &[][..]));
    }

    #[test]
    fn written_s_records_read_back(base in 0..0xF000u32, data in prop::collection::vec(any::<u8>(), 1..600), size in 1..300usize) {
        let options = Options { format: Some(Format::Binary), base: Some(base), ..Options::default() };
        let image = Image::parse("app", &data, &options)?;
        let text: String = image.srecords(size)?.into_iter().map(|(_, line)| line + "\n").collect();
        prop_assert_eq!(contents(&parse(text)?), contents(&image));
    }
}
