//! Through `bbus`, through C, and against other people's Modbus.

use super::*;
use crate::support::c::{Linkage, Program, root};
use crate::support::process::{Background, bbus, have, served};
use std::process::Command;

fn firmware() -> String {
    root().join("examples/firmware.hex").to_str().unwrap().to_owned()
}

#[test]
fn bbus_flashes_a_served_simulator_twice() {
    each(ROUTES, |(kind, modbus)| {
        let ((_server, link), file) = (served(kind), firmware());
        let address = format!("{kind}:{link}?timeout_ms=20000");
        let route: &[&str] = if modbus && kind == "usb2x" { &["--modbus"] } else { &[] };
        for _ in 0..2 {
            let ran =
                bbus(&[&["flash", "oztek", &address, &file, "--pause-ms", "0"], route].concat());
            assert!(
                ran.stderr.contains("wrote 170 bytes to flash sector A"),
                "{kind}: {}",
                ran.stderr
            );
            assert_eq!(ran.ok(), "");
        }
        let identity = bbus(&[&["oztek", "identify", &address], route].concat()).ok();
        assert_eq!(identity, "bootloader: 2.1\npart:       28335\npart id:    0x00EF\n");
        bbus(&[&["oztek", "start", &address], route].concat()).ok();
    });
}

#[test]
fn starting_a_blank_board_says_to_flash_it() {
    bbus(&["oztek", "start", "usb2can:sim"]).fails(1, "flash one with `bbus flash oztek`");
}

#[test]
fn bbus_names_the_flag_that_is_missing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, [0xAA, 0x08]).unwrap();
    let flash = |more: &[&str]| {
        bbus(&[&["flash", "oztek", "modbus:sim", file.path().to_str().unwrap()], more].concat())
    };
    flash(&["--base", "0x33FFF8", "--format", "binary"]).fails(1, "add --allow-password");
    flash(&["--base", "0", "--memory", "boot-eeprom"]).fails(1, "add --allow-bootloader");
    flash(&["--base", "0x300000", "--slave", "0"]).fails(2, "1 to 247");
    flash(&["--base", "0x300000", "--format", "binary", "--slave", "3", "--wait", "0"])
        .fails(1, "as Modbus slave 3");
    bbus(&["oztek", "identify", "usb2can:sim:empty", "--wait", "0"]).fails(1, "boot jumper");
    flash(&["--base", "0", "--memory", "boot-eeprom", "--allow-bootloader", "--pause-ms", "0"])
        .ok();
}

#[test]
fn c_example_shows_progress() {
    let program = Program::build("examples/flash.c", Linkage::Shared);
    let printed = program.run(&[]).ok();
    assert!(
        printed.contains("programming 100%") && printed.contains("wrote 170 bytes"),
        "{printed}"
    );
    assert!(program.run(&["modbus:sim"]).ok().contains("dry run: would erase"));
    program
        .run(&["usb2can:sim?sim_oztek_part_id=0x3C", &firmware()])
        .fails(1, "outside the 2808's flash");
}

#[test]
fn c_commands_and_options_reach_the_board() {
    assert_eq!(Program::build("tests/c/oztek.c", Linkage::Shared).run(&[]).ok(), "ok\n");
}

#[cfg(unix)]
#[test]
fn pymodbus_accepts_a_whole_job_over_a_pty() {
    if !have("python3", &["-c", "import serial; from pymodbus.simulator import SimDevice"]) {
        return;
    }
    let received = tempfile::NamedTempFile::new().unwrap();
    let mut server = Command::new("python3");
    server.arg(root().join("tests/python/oztek_server.py")).arg(received.path());
    let (_server, pty) = Background::start(&mut server);
    let mut bench = Bench::new(MODBUS, "");
    (bench.device, bench.options.slave) = (open(&format!("modbus:{pty}")), 17);
    bench.options.memory = Memory::DataEeprom;
    let data = pattern(1, 1001);
    assert!(bench.flash(&binary(0x40, &data)).unwrap().contains("bootloader 4.5 on a 2808"));
    assert_eq!(std::fs::read(&received).unwrap(), [&[0; 0x40][..], &data].concat());
}
