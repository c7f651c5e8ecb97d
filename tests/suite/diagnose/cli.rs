//! `bbus trace`, `bbus selftest` and `bbus can dump --pcapng`, and what Wireshark makes of their files.

use super::{Scratch, assert_in_order, stored};
use crate::support::peer::Peer;
use crate::support::process::{Ran, bbus, bbus_command, have, run};
use crate::support::{open, until};
use benchbus::internal::escape;
use std::net::TcpListener;
use std::process::Command;

const PATIENT: &str = "timeout_ms=20000";

fn replay_of(kind: &str, path: &str) -> String {
    format!("{kind}:replay:{}?{PATIENT}", escape(path))
}

/// The frames of candump log lines.
fn frames(log: &str) -> Vec<&str> {
    log.lines().map(|line| line.rsplit(' ').next().unwrap()).collect()
}

fn tshark(path: &str, fields: &[&str]) -> String {
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-r", path, "-T", "fields", "-E", "separator=,"]);
    run(tshark.args(fields.iter().flat_map(|field| ["-e", field])), &[]).ok()
}

#[test]
fn a_stored_version_1_trace_gives_its_frames() {
    let address = replay_of("usb2can", &stored("v1-usb2can.pcapng")) + "&replay_wait_ms=0";
    let log = bbus(&["can", "dump", &address, "--bitrate", "500000", "--count", "4"]).ok();
    assert_eq!(frames(&log), STORED_FRAMES);
}

const STORED_FRAMES: [&str; 4] =
    ["100#00000000", "0CF00400#FFFFFF8057FFFFFF", "701#05", "100#00000001"];

#[test]
fn a_stored_version_1_trace_is_listed_in_full() {
    let listing = bbus(&["trace", &stored("v1-usb2can.pcapng")]).ok();
    assert!(
        listing.starts_with("# usb2can:sim?trace=v1-usb2can.pcapng\n# recorded by benchbus 0.1.0")
    );
    let parts = ["> CONFIG_MODE [0F0200]", "> NORMAL_MODE", STORED_FRAMES[3], "end of the trace"];
    assert_in_order(&listing, &parts);
}

#[test]
fn a_cut_trace_is_listed_and_replayed_up_to_the_cut_and_a_damaged_one_fails() {
    let (trace, mut bytes) = (Scratch::new(), std::fs::read(stored("v1-usb2can.pcapng")).unwrap());
    let last_frame = bytes.windows(3).rposition(|start| start == [2, 0x0F, 0x3F]).unwrap();
    std::fs::write(&trace.path, &bytes[..last_frame]).unwrap();
    bbus(&["trace", &trace.path]).fails(0, "cut off after record");
    let kept = trace.listing().matches("READ_MESSAGE").count();
    let dump = bbus(&["can", "dump", &replay_of("usb2can", &trace.path), "--bitrate", "500000"]);
    assert!(kept > 0 && frames(&dump.stdout).len() == kept, "{}", dump.stderr);
    dump.fails(1, "the trace has ended where it was cut off");

    bytes[last_frame - 24] += 1;
    std::fs::write(&trace.path, bytes).unwrap();
    let listing = bbus(&["trace", &trace.path]);
    assert_eq!(listing.stdout.matches("READ_MESSAGE").count(), kept);
    listing.fails(1, &format!("damaged at byte {}", last_frame - 28));
}

#[test]
fn tshark_reads_a_trace_record_for_record() {
    if !have("tshark", &["--version"]) {
        return;
    }
    let trace = Scratch::new();
    bbus(&["info", &format!("usb2can:sim?{PATIENT}&{}", trace.option())]).ok();
    let packets = tshark(&trace.path, &["frame.number", "data.data"]);
    assert!(packets.starts_with("1,0301\n") && packets.contains(",010f02000f0600\n"), "{packets}");
    assert_eq!(
        packets.lines().count() + 3,
        bbus(&["trace", "--raw", &trace.path]).ok().lines().count()
    );
}

#[test]
fn tshark_decodes_a_capture_as_can() {
    if !have("tshark", &["--version"]) {
        return;
    }
    let (capture, listener) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = format!("slcan:tcp:{}?{PATIENT}", listener.local_addr().unwrap());
    let log = std::thread::scope(|scope| {
        let dump = [
            "can",
            "dump",
            &address,
            "--bitrate",
            "500000",
            "--count",
            "3",
            "--pcapng",
            &capture.path,
        ];
        let dump = scope.spawn(move || bbus(&dump).ok());
        let mut peer = Peer(listener.accept().unwrap().0);
        let heard = "t1232BEEF\rT1F3344550\rr7FF4\r";
        crate::slcan::greet(&mut peer, "\r\rV1013\r");
        for (line, reply) in [
            ("C\r", "\r"),
            ("S6\r", "\r"),
            ("O\r", "\r"),
            ("F\r", "\x07"),
            ("", heard),
            ("C\r", "\r"),
        ] {
            let [line, reply] = [line, reply].map(|text| benchbus::internal::hex(text.as_bytes()));
            peer.play(&[(&line, &reply)]);
        }
        dump.join().unwrap()
    });
    let fields =
        ["can.id", "can.flags.xtd", "can.flags.rtr", "can.len", "data.data", "frame.time_epoch"];
    let decoded = tshark(&capture.path, &fields).replace("True", "1").replace("False", "0");
    let expected = ["291,0,0,2,beef,", "523453525,1,0,0,,", "2047,0,1,4,"];
    assert_eq!(decoded.lines().count(), 3);
    for ((line, start), logged) in decoded.lines().zip(expected).zip(log.lines()) {
        assert!(line.starts_with(start) && line.contains(&logged[1..18]), "{line} for {logged}");
    }
    bbus(&["trace", &capture.path]).fails(1, "not a benchbus trace");
}

fn selftest_in(folder: &Scratch, args: &[&str]) -> Ran {
    run(bbus_command(&["selftest"]).args(args).current_dir(&folder.folder), &[])
}

#[test]
fn every_simulator_passes_its_selftest_and_so_does_its_trace() {
    let folder = Scratch::new();
    for kind in ["usb2can", "usb2x", "tng4", "slcan", "modbus"] {
        let ran = selftest_in(&folder, &[&format!("{kind}:sim?{PATIENT}")]);
        let file = format!("selftest-{kind}.pcapng");
        assert!(ran.stderr.contains(&file), "{}", ran.stderr);
        assert!(ran.ok().contains(" held, 0 failed, "));
        let replay = replay_of(kind, &file) + "&replay_wait_ms=0";
        selftest_in(&folder, &[&replay]).fails(0, &format!("selftest-{kind}-2.pcapng"));
    }
}

#[test]
fn a_replayed_selftest_that_starts_late_still_has_enough_samples() {
    let folder = Scratch::new();
    selftest_in(&folder, &[&format!("tng4:sim?{PATIENT}"), "--trace", &folder.path]).ok();
    let device = open(&(replay_of("tng4", &folder.path) + "&replay_wait_ms=0"));
    until(|| device.counter(benchbus::Counter::BytesIn) > 100 * 12);
    let checks = device.selftest();
    assert!(checks[..2].iter().all(|check| check.verdict == benchbus::Verdict::Held), "{checks:?}");
}

#[test]
fn a_failed_check_is_shown_and_gives_status_1() {
    let (folder, listener) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = format!("usb2can:tcp:{}?{PATIENT}", listener.local_addr().unwrap());
    let ran = std::thread::scope(|scope| {
        let ran = scope.spawn(|| selftest_in(&folder, &[&address, "--trace", &folder.path]));
        let mut peer = Peer(listener.accept().unwrap().0);
        peer.play(&[("0F0200 0F0600", "0F060101"), ("0F2100", "0F210C 485730303033465730303034")]);
        peer.expect("0F0000");
        drop(peer);
        ran.join().unwrap()
    });
    assert_in_order(&ran.stdout, &["FAILED  USB_LOOPBACK is echoed", "skipped ", "1 failed"]);
    ran.fails(1, "does not behave as the driver assumes");
    assert_in_order(&folder.listing(), &["> USB_LOOPBACK", "- disconnected"]);
}

#[test]
fn a_failed_open_leaves_its_trace_and_a_wrong_call_leaves_nothing() {
    let (folder, silent) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    selftest_in(&folder, &["usb2can:sim?nonsense=1"]).fails(2, "unknown option");
    selftest_in(&folder, &["usb2can:sim?trace=a", "--trace", "b"]).fails(2, "not both");
    assert_eq!(folder.folder.path().read_dir().unwrap().count(), 0);

    let address = format!("usb2can:tcp:{}?timeout_ms=30", silent.local_addr().unwrap());
    selftest_in(&folder, &[&address, "--trace", &folder.path]).fails(1, "the trace is in");
    assert_eq!(folder.listing().matches("> GET_MODE").count(), 5);
    selftest_in(&folder, &["usb2can:./no-such-port", "--trace", &folder.path])
        .fails(1, "the trace is in");
    assert!(folder.listing().contains("could not connect"));
    bbus(&["info", &folder.replay("usb2can")]).fails(1, "the recorded device could not be opened");
}
