//! Each kind of wrong file, on its way to each memory that holds a program.

use crate::support::process::bbus;
use crate::support::{WAIT, bytes, fails, open};
use benchbus::image::{Format, Image, Options};
use benchbus::oztek::Memory;
use benchbus::{Counter, Device, ErrorKind, Job, Result, oztek, usb2can};
use std::time::Duration;

const BOOT_TABLE: &str =
    "AA08 00000000000000000000000000000000 0000FEA9 0200 00000000 40003DAD 0000";
const NOTES: &[u8] = b"Release notes for 1.2.\r\n";

/// The contents, and what the refusal calls them.
fn wrong_files() -> Vec<(Vec<u8>, &'static str)> {
    let padded = |start: &[u8]| [start, &[0x99; 64][start.len()..]].concat();
    let coff_object = [
        bytes("C200 0100 00000000 00000000 00000000 0000 0001 9D00"),
        bytes("2E74657874000000 00000000 00000000 01000000 46000000"),
        bytes("00000000 00000000 00000000 00000000 20000000 00000000 0600"),
    ];
    let elf_object = [bytes("7F454C46 010101 000000000000000000 0100 8D00 01000000"), vec![0; 28]];
    let wide = "\u{FEFF}Änderungen\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    vec![
        (NOTES.to_vec(), "this is text"),
        (wide.collect(), "this is text"),
        (b"43414E2D54414C4B206E6F6465203\r\n".to_vec(), "text that spells bytes in hex"),
        (b"00010000 43414E2D\n".to_vec(), "text that spells bytes in hex"),
        (b"%1266E80033FFF670FE\n%0E83B800301CA3\n".to_vec(), "Tektronix"),
        (b"/00000202010203\n/00000000\n".to_vec(), "Tektronix"),
        (b"\x02\r\nAA 08 00 00 00 00 00 00\r\n\x03".to_vec(), "ASCII-Hex"),
        (b"\x02 $A0000,\n01 02 03 04\n\x03\n".to_vec(), "ASCII-Hex"),
        (bytes(BOOT_TABLE), "boot table"),
        (padded(b"PK\x03\x04\n:0100000001FE\n"), "(zip)"),
        (padded(b"\x1F\x8B\x08\x00"), "(gzip)"),
        (padded(b"!<arch>\n"), "library"),
        (padded(b"%PDF-1.7"), "PDF"),
        (padded(b"\xC1\x00\x01\x00"), "version 1 COFF"),
        (padded(&bytes("4012 0100 00000000 00000000 00000000 1200")), "Microchip"),
        (padded(&bytes("3612 0100 00000000 00000000 00000000 1C00")), "Microchip"),
        (padded(&bytes("A5 000000010170 BD0A00")), "IAR"),
        (coff_object.concat(), "not linked"),
        (elf_object.concat(), "not linked"),
    ]
}

fn flash_oztek(device: &Device, image: &Image, memory: Memory) -> Result<Job> {
    let mut options = oztek::Options::default();
    (options.memory, options.allow_bootloader, options.pause) = (memory, true, Duration::ZERO);
    device.oztek()?.flash(image, &options)
}

type Flash = fn(&Device, &Image) -> Result<Job>;

/// The address, the simulator's name for the memory, a place in it, and the call.
const TARGETS: [(&str, &str, u32, Flash); 6] = [
    ("usb2can:sim", "oztek/flash", 0x33_8000, |to, image| flash_oztek(to, image, Memory::Flash)),
    ("modbus:sim", "modbus/flash", 0x33_8000, |to, image| flash_oztek(to, image, Memory::Flash)),
    ("modbus:sim", "modbus/boot-eeprom", 0, |to, image| flash_oztek(to, image, Memory::BootEeprom)),
    ("usb2can:sim", "cantalk/node1", 0x4000, |to, image| {
        to.cantalk()?.flash(&[1], image, &Default::default())
    }),
    ("usb2x:sim", "usb2x/flash", 0x8000, |to, image| to.usb2x()?.flash(image, &Default::default())),
    ("usb2can:sim", "usb2can/flash", 0x500, |to, image| {
        let mut options = usb2can::FlashOptions::default();
        options.confirm = true;
        to.usb2can()?.flash(image, &options)
    }),
];

fn read(file: &[u8], base: Option<u32>, format: Option<Format>) -> Result<Image> {
    let mut options = Options::default();
    (options.base, options.format) = (base, format);
    Image::parse("app", file, &options)
}

#[test]
fn no_wrong_file_erases_a_program_with_or_without_a_base() {
    for (address, memory, base, flash) in TARGETS {
        let (device, is_boot) = (open(address), memory.ends_with("boot-eeprom"));
        if memory.starts_with("cantalk") {
            device.can().unwrap().start(500_000).unwrap();
        }
        let run = |image: Result<Image>| flash(&device, &image?)?.wait(WAIT);
        let held = |length| device.sim_memory(memory, base, length).unwrap();
        // An erase would show, and a right file does get through.
        let program = if is_boot { bytes(BOOT_TABLE) } else { vec![0x80, 0xEF, 2, 0xF0] };
        run(read(&program, Some(base), None)).unwrap();
        let sent = device.counter(Counter::BytesOut);
        for (file, name) in wrong_files() {
            let bases =
                if is_boot && name == "boot table" { &[None][..] } else { &[None, Some(base)] };
            for base in bases {
                fails(run(read(&file, *base, None)), ErrorKind::Image, name);
            }
        }
        let example = [NOTES, b":02400000123478\n:00000001FF\nRestart.\n"].concat();
        fails(run(read(&example, None, None)), ErrorKind::Image, "this is text");
        // A USB2CAN's driver may send by itself while CAN runs.
        assert!(memory.starts_with("cantalk") || device.counter(Counter::BytesOut) == sent);
        assert_eq!(held(program.len()), program, "{memory}");
        if !is_boot {
            run(read(NOTES, Some(base), Some(Format::Binary))).unwrap();
            assert_eq!(held(NOTES.len()), NOTES);
        }
    }
}

#[test]
fn a_data_eeprom_takes_plain_text() {
    let device = open("modbus:sim");
    for text in [NOTES, b"12345678\n"] {
        let image = read(text, Some(0), None).unwrap();
        flash_oztek(&device, &image, Memory::DataEeprom).unwrap().wait(WAIT).unwrap();
        assert_eq!(device.sim_memory("modbus/data-eeprom", 0, text.len()).unwrap(), text);
    }
}

#[test]
fn bbus_refuses_release_notes_and_never_says_done() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, NOTES).unwrap();
    let path = file.path().to_str().unwrap();
    bbus(&["flash", "oztek", "usb2can:sim", path, "--base", "0x338000"]).fails(1, "use the .out");
}
