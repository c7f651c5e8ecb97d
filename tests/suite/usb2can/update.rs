//! Replacing the adapter's firmware.

use super::wire::{TO_CONFIG, VERSION, opened};
use crate::support::*;
use benchbus::image::{Image, Options};
use benchbus::sim::Fault;
use benchbus::usb2can::FlashOptions;
use benchbus::{ErrorKind, Phase};

/// Three program bytes at 0x500, and two configuration bytes at 0x300000.
const PIC18: &str = ":0305000080EF0287\n:020000040030CA\n:020000001122CB\n:00000001FF\n";

fn parse(text: &str) -> Image {
    Image::parse("fw.hex", text.as_bytes(), &Options::default()).unwrap()
}

fn binary(base: u32, data: &[u8]) -> Image {
    let mut options = Options::default();
    options.base = Some(base);
    Image::parse("fw.bin", data, &options).unwrap()
}

fn confirmed() -> FlashOptions {
    let mut options = FlashOptions::default();
    options.confirm = true;
    options
}

#[test]
fn a_pic18_file_is_written_word_by_word_without_its_configuration() {
    let (device, mut peer) = opened();
    let script = [
        ("0F0100 0F0600", "0F060100"),
        ("0F7F04000580EF 0F7F04020502FF 0F0600", "0F060100"),
        TO_CONFIG,
        VERSION,
    ];
    let job = device.usb2can().unwrap().flash(&parse(PIC18), &confirmed()).unwrap();
    peer.play(&script);
    job.wait(WAIT).unwrap();
    assert!(job.notes()[0].starts_with("skipped 2 bytes"), "{:?}", job.notes());
}

#[test]
fn a_risky_update_is_refused_before_anything_is_sent() {
    let (device, mut peer) = opened();
    let adapter = device.usb2can().unwrap();
    fails(
        adapter.flash(&parse(PIC18), &FlashOptions::default()),
        ErrorKind::Unconfirmed,
        "revision is HW0003, and",
    );
    fails(
        adapter.flash(&parse(":0305000080EF0287\n"), &confirmed()),
        ErrorKind::Unconfirmed,
        "end record",
    );
    fails(
        adapter.flash(&binary(0x4FF, &[0x80; 4]), &confirmed()),
        ErrorKind::Image,
        "0x4FF would overwrite the bootloader",
    );
    fails(
        adapter.flash(&binary(0x3FFE, &[0x80; 4]), &confirmed()),
        ErrorKind::Image,
        "0x4000 is beyond",
    );
    fails(
        adapter.flash(&binary(0x30_0000, &[0x80; 4]), &confirmed()),
        ErrorKind::Image,
        "no program",
    );
    let mut dry = FlashOptions::default();
    dry.dry_run = true;
    adapter.flash(&parse(PIC18), &dry).unwrap().wait(WAIT).unwrap();
    device.close().unwrap();
    assert_eq!(peer.rest(), "");
}

#[test]
fn after_a_cancel_the_state_is_named_and_flashing_again_works() {
    let device = open("usb2can:sim?boot=1&sim_latency_us=2000");
    let data: Vec<u8> = (0..0x3B00u32).map(|at| (at * 7 % 251) as u8).collect();
    let (adapter, image) = (device.usb2can().unwrap(), binary(0x500, &data));
    let job = adapter.flash(&image, &confirmed()).unwrap();
    until(|| job.progress().phase == Phase::Programming);
    device.sim_fault(Fault::Delay, 300).unwrap();
    job.cancel();
    fails(job.wait(WAIT), ErrorKind::Cancelled, "the bootloader is intact");
    adapter.flash(&image, &confirmed()).unwrap().wait(WAIT).unwrap();
    assert_eq!(device.sim_memory("usb2can/flash", 0x500, data.len()).unwrap(), data);
}

#[test]
fn the_command_line_asks_for_yes() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, PIC18).unwrap();
    let flash = ["flash", "usb2can", "usb2can:sim?timeout_ms=20000", file.path().to_str().unwrap()];
    let asked = process::bbus(&flash);
    assert!(asked.stderr.contains("revision is HW0003"), "{}", asked.stderr);
    asked.fails(1, "add --yes");
    process::bbus(&["flash", "usb2can", "usb2can:sim?boot=1", flash[3]]).fails(1, "is not known");
    let ran = process::bbus(&[&flash[..], &["--yes"]].concat());
    assert!(
        ran.stderr.contains("skipped 2 bytes") && ran.stderr.contains("HW0003FW6016"),
        "{}",
        ran.stderr
    );
    assert_eq!(ran.ok(), "");
}
