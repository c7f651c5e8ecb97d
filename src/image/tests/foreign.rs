//! Files that are no firmware. The suite tries to flash each kind.

use super::*;

fn as_program(bytes: &[u8]) -> Result<Image> {
    Image::parse("app", bytes, &at_base(0))?.as_program(Unit::Byte)
}

#[test]
fn text_in_any_encoding_is_no_program() {
    let wide = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    for text in [
        b"v2".to_vec(),
        b"/20240115/calibration".to_vec(),
        b"Release notes\r\n\x1A".to_vec(),
        b"\x1B[1mbuild\x1B[0m done\n".to_vec(),
        b"\xC4nderungen f\xFCr Version 2".to_vec(),
        b"\xB9\xCC\xBC\xFE\xB8\xFC\xD0\xC2\r\n".repeat(4),
        "固件更新说明".into(),
        wide("\u{FEFF}固件更新说明"),
        wide("Release notes"),
    ] {
        assert!(refusal(as_program(&text)).starts_with("app: this is text, not a"), "{text:?}");
    }
}

#[test]
fn binaries_that_resemble_something_else_are_programs() {
    for bytes in [
        vec![0; 64],
        vec![0xFF; 64],
        vec![0xA5; 64],
        vec![2, 3, 4, 5, 6, 7],
        vec![0x12, 0, 0x34, 0x56, 0x78, 0x9A, 0xBC, 0x3E],
        [&b"Serial 1234\n"[..], &[0xFF; 64]].concat(),
        [&b"AB"[..], &[0; 64]].concat(),
        [&b"MZ"[..], &[1; 99]].concat(),
        [&b"\x08\xAA"[..], &[0xF1; 99]].concat(),
    ] {
        assert_eq!(contents(&as_program(&bytes).unwrap()), [(0, bytes)]);
    }
}

#[test]
fn a_boot_table_is_known_in_either_byte_order_and_as_records() {
    let words = [&[0x08AA][..], &[0; 8], &[0, 0xA9FE, 2, 0, 0, 0x40, 0xAD3D, 0]].concat();
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        let table: Vec<_> = words.iter().copied().flat_map(order).collect();
        let records = parse(file(Format::IntelHex, &[(0, table.clone())])).unwrap();
        for result in [as_program(&table), records.as_program(Unit::Byte), parse(&table)] {
            assert!(refusal(result).contains("this is a boot table"));
        }
    }
    let chance = parse(file(Format::IntelHex, &[(0, [0xAA, 0x08].repeat(40))])).unwrap();
    chance.as_program(Unit::Byte).unwrap();
}
