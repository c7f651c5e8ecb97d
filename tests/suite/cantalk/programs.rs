//! The C calls and the command line.

use crate::support::c::run_c;
use crate::support::process::{Ran, bbus, served};
use std::io::{BufRead, BufReader, Write};

/// Runs `bbus` with the bus's arguments put after the two words of the command.
fn on(address: &str, line: &str) -> Ran {
    let mut args: Vec<_> = line.split(' ').collect();
    let address = format!("{address}?timeout_ms=20000");
    args.splice(2..2, [address.as_str(), "--bitrate", "250000"]);
    bbus(&args)
}

#[test]
fn every_c_call_works_and_refuses_bad_arguments() {
    let folder = tempfile::tempdir().unwrap();
    run_c("tests/c/cantalk.c", &[folder.path().join("old.hex").to_str().unwrap()]).ok();
}

#[test]
fn the_c_example_reads_each_node() {
    let output = run_c("examples/cantalk.c", &[]).ok();
    assert!(output.contains("node 4: 43 41 4E 2D"), "{output}");
}

#[test]
fn read_prints_hex_and_failures_name_their_cause() {
    let sim = |line| on("usb2can:sim", line);
    assert_eq!(sim("cantalk read --node 1 0x4 4").ok(), "54414C4B\n");
    assert_eq!(sim("cantalk read --node 0 14 1").ok(), "1 31\n2 32\n3 33\n4 34\n");
    sim("cantalk read --node 9 0 2 --timeout-ms 50").fails(1, "node 9");
    sim("cantalk read --node 64 0 2").fails(2, "no node 64");
    sim("cantalk read --node 1 0x1000000 2").fails(2, "past 24 bits");
    sim("cantalk read --node 1 0xFFFFFF 2").fails(2, "past 24 bits");
    sim("cantalk erase --node 0 0xF0000").fails(1, "4 of the 4 nodes");
    let cut_short = sim("cantalk read --node 1 0x13F000 8192");
    assert_eq!(cut_short.stdout, "");
    cut_short.fails(1, "0x140000");
}

#[test]
fn every_command_works_on_a_simulator_in_another_process() {
    let (_server, link) = served("usb2can");
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("app.s19");
    std::fs::write(&file, "S1054000123474\nS9034000BC\n").unwrap();
    let (address, flash) = (format!("usb2can:{link}"), format!("flash cantalk {}", file.display()));
    let session = [
        ("cantalk scan", "1\n2\n3\n4\n"),
        ("cantalk write --node 1 0x100001 A1A2A3", ""),
        ("cantalk write-word --node 1 0x100004 0xB2B1", ""),
        ("cantalk write-block --node 1 0x100006 C1C2", ""),
        ("cantalk read-block --node 1 0x100000 8", "00A1A2A3B1B2C1C2\n"),
        ("cantalk reset --node 1", ""),
        ("cantalk read-word --node 1 0x100004", "0x0000\n"),
        ("cantalk erase --node 1 0", ""),
        ("cantalk write-flash-word --node 1 0 0xD2D1", ""),
        ("cantalk download --node 1 2 E1E2", ""),
        ("cantalk read --node 1 0 6", "D1D2E1E2FFFF\n"),
        ("cantalk start --node 1 0", ""),
        ("cantalk broadcast --node 3 off", ""),
        ("cantalk stop --node 0", "1 ok\n2 ok\n4 ok\n"),
        (&format!("{flash} --node 1"), ""),
        (&format!("{flash} --node 2,3 --start"), ""),
        ("cantalk read-word --node 3 0x4000", "0x3412\n"),
    ];
    for (line, output) in session {
        assert_eq!(on(&address, line).ok(), output, "{line}");
    }
}

#[test]
fn listen_prints_what_nodes_send_unasked() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("slcan:tcp:{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut adapter = listener.accept().unwrap().0;
        for _ in BufReader::new(adapter.try_clone().unwrap()).split(b'\r') {
            if adapter.write_all(b"\rt1231AA\rt63E2BEEF\r").is_err() {
                break;
            }
        }
    });
    let args = ["cantalk", "listen", &address, "--bitrate", "250000", "--count", "1"];
    let output = bbus(&args).ok();
    assert!(output.starts_with('(') && output.ends_with(") 7 BEEF\n"), "{output}");
}
