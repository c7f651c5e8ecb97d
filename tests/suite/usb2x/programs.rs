//! `bbus`, and the C interface.

use crate::support::c::run_c;
use crate::support::process::{Ran, bbus, served};

/// Runs a command line with `address` in place of `@`.
fn line(address: &str, text: &str) -> Ran {
    bbus(&Vec::from_iter(text.split(' ').map(|word| if word == "@" { address } else { word })))
}

#[test]
fn each_command_is_a_new_client_of_a_simulator_that_keeps_its_state() {
    let (_server, link) = served("usb2x");
    let run = |text| line(&format!("usb2x:{link}?timeout_ms=20000"), text);
    for (text, output) in [
        ("i2c scan @", "0xA0\n"),
        ("i2c write @ 0xA0 0010ABCD", ""),
        ("spi transfer @ 9F0000", "FFEF40\n"),
        ("spi write @ 01 --3v3 --clock 100000 --mode 3", ""),
        ("i2c write @ 0xA0 0010", ""),
        ("i2c read @ 0xA0 2", "ABCD\n"),
        ("i2c read @ 0xA0 1 --write 0011", "CD\n"),
        ("lin write @ 5 0102", ""),
        ("lin read @ 5 2", "0102\n"),
        ("lin stop @", ""),
        ("rs485 write @ 4869", ""),
        ("rs485 read @", "4869\n"),
        ("rs485 write @ FF", ""),
        ("rs485 transfer @ 414243 3", "414243\n"),
    ] {
        assert_eq!(run(text).ok(), output, "{text}");
    }
    assert!(run("spi dump @ --count 2 --polled").ok().ends_with(") 0400000002\n"));
    run("i2c read @ 0xA2 1").fails(1, "no device may be at 0xA2");
    run("i2c read @ 0xA0 256").fails(2, "1 to 255 bytes");
    run("lin read @ 0x32 1").fails(1, "checksum");
    run("rs485 read @ --timeout-ms 10").fails(1, "nothing arrived");
}

#[cfg(unix)]
#[test]
fn an_adapter_whose_program_was_killed_works_for_the_next() {
    use crate::support::process::{Background, bbus_command};
    let (_server, link) = served("usb2x");
    let address = format!("usb2x:{link}?timeout_ms=20000");
    drop(Background::start(&mut bbus_command(&["spi", "dump", &address, "--3v3"])));
    assert_eq!(line(&address, "i2c read @ 0xA0 1").ok(), "FF\n");
    drop(Background::start(&mut bbus_command(&["can", "dump", &address, "--bitrate", "500000"])));
    assert_eq!(line(&address, "spi transfer @ 9F00 --3v3").ok(), "FFEF\n");
}

#[test]
fn flashing_from_the_command_line_repairs_broken_firmware() {
    let (folder, (_server, link)) = (tempfile::tempdir().unwrap(), served("usb2x?sim_broken=1"));
    let (path, address) = (folder.path().join("app.s19"), format!("usb2x:{link}?timeout_ms=20000"));
    let flash = |text: &str| {
        std::fs::write(&path, text).unwrap();
        bbus(&["flash", "usb2x", &address, path.to_str().unwrap()])
    };
    line(&address, "i2c scan @").fails(1, "bbus flash usb2x");
    flash("S105FFFE1234B7\n").fails(1, "--allow-incomplete");
    flash("S10500001234B4\nS9030000FC\n").fails(1, "0x82");
    flash("S105FFFE1234B7\nS9030000FC\n").ok();
    assert_eq!(line(&address, "i2c scan @").ok(), "0xA0\n");
}

#[test]
fn the_c_examples_run() {
    assert_eq!(run_c("examples/i2c.c", &[]).ok(), "I2C runs at 93750 bit/s\nread back C0FFEE\n");
    let datagrams = "datagram 0400000001\ndatagram 0400000002\ndatagram 0400000003\n";
    let output = run_c("examples/spi.c", &[]).ok();
    assert_eq!(output, format!("SPI runs at 937500 Hz\nid EF4018\n{datagrams}"));
}

#[test]
fn every_c_call_works_and_checks_its_arguments() {
    assert_eq!(run_c("tests/c/usb2x.c", &[]).ok(), "ok\n");
}

#[test]
fn every_command_that_runs_until_it_is_stopped_ends_when_the_adapter_goes() {
    use crate::support::process::{Background, bbus_command};
    use std::io::{Read, Write};
    use std::process::Stdio;
    for (kind, text) in [
        ("usb2x", "lin write @ 5 01 --period-ms 100"),
        ("usb2x", "spi dump @"),
        ("usb2x", "spi dump @ --polled"),
        ("usb2x", "can dump @ --bitrate 500000"),
        ("usb2x", "can send @ --bitrate 500000 -"),
        ("usb2x", "cantalk listen @ --bitrate 500000"),
        ("tng4", "tng4 stream @"),
        ("tng4", "tng4 watch @"),
    ] {
        let (folder, (server, link)) = (tempfile::tempdir().unwrap(), served(kind));
        let trace = folder.path().join("run.pcapng");
        let address = format!("{kind}:{link}?timeout_ms=20000&trace={}", trace.display());
        let words = text.split(' ').map(|word| if word == "@" { &address } else { word });
        let mut command = bbus_command(&Vec::from_iter(words));
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut running = Background(command.spawn().unwrap());
        running.0.stdin.as_mut().unwrap().write_all(b"123#00\n").unwrap();
        // The last thing that each does before it waits.
        let begun = match text.split(' ').take(2).collect::<Vec<_>>()[..] {
            ["lin", _] => "LIN write",
            ["spi", _] => "SPI datagram",
            ["tng4", _] => "sample",
            [_, "send"] => "CAN write",
            _ => "CAN filter",
        };
        let listing = || bbus(&["trace", trace.to_str().unwrap()]).stdout;
        crate::support::until(|| listing().contains(begun));
        drop(server);
        crate::support::until(|| running.0.try_wait().unwrap().is_some());
        let mut message = String::new();
        running.0.stderr.take().unwrap().read_to_string(&mut message).unwrap();
        let code = running.0.wait().unwrap().code();
        assert!(code == Some(1) && message.contains("disconnected"), "{text}: {code:?} {message}");
    }
}
