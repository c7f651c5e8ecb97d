//! The header, and C programs linked to the library.

use crate::support::c::{Linkage, Program, root};
use crate::support::process::{have, run, served};
use std::process::Command;

#[test]
fn the_header_is_clean_c99_and_cpp11_with_no_padding() {
    for (compiler, language, standard) in [("cc", "c", "-std=c99"), ("c++", "c++", "-std=c++11")] {
        let flags = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wpadded", "-fsyntax-only"];
        let mut command = Command::new(compiler);
        run(
            command.current_dir(root()).args(flags).args([
                standard,
                "-x",
                language,
                "include/benchbus.h",
            ]),
            &[],
        )
        .ok();
    }
}

#[test]
fn structs_have_their_recorded_layout_even_when_packed() {
    for packing in ["-UPACKED", "-DPACKED"] {
        let flags =
            ["-std=c99", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-Iinclude", packing];
        run(Command::new("cc").current_dir(root()).args(flags).arg("tests/c/layout.c"), &[]).ok();
    }
}

#[test]
fn the_example_exchanges_frames_with_either_library_in_and_out_of_process() {
    let (_server, link) = served("usb2can");
    for linkage in [Linkage::Shared, Linkage::Static] {
        let program = Program::build("examples/can.c", linkage);
        for address in ["usb2can:sim".to_owned(), format!("usb2can:{link}")] {
            let output = program.run(&[&format!("{address}?timeout_ms=20000")]).ok();
            assert_eq!(output, "read     7E8#DEADBEEF\ncallback 7E8#CAFE\nread     7E8#01\n");
        }
        program.run(&["usb2can:/dev/no-such-port"]).fails(1, "no such port");
    }
}

#[test]
fn the_rules_of_the_abi_hold_in_and_out_of_process() {
    let ((_server, link), program) =
        (served("usb2can"), Program::build("tests/c/abi.c", Linkage::Shared));
    assert_eq!(program.run(&[]).ok(), "abi: all passed\n");
    assert_eq!(
        program.run(&[&format!("usb2can:{link}?timeout_ms=20000")]).ok(),
        "abi: all passed\n"
    );
}

#[cfg(target_os = "linux")]
#[test]
fn the_library_exports_the_headers_functions_and_nothing_else() {
    if !have("nm", &["--version"]) {
        return;
    }
    let library = crate::support::c::library_folder().join("libbenchbus.so");
    let listing = run(
        Command::new("nm").args(["-D", "--defined-only", "--format=just-symbols"]).arg(library),
        &[],
    )
    .ok();
    let header = std::fs::read_to_string(root().join("include/benchbus.h")).unwrap();
    let declared = header
        .lines()
        .filter_map(|line| Some(line.strip_prefix("bbus_status BBUS_CALL ")?.split_once('(')?.0));
    assert_eq!(listing.lines().collect::<std::collections::BTreeSet<_>>(), declared.collect());
}

#[test]
fn every_function_survives_misuse() {
    let report = Program::build("tests/c/misuse.c", Linkage::Shared).run(&[]).ok();
    let header = std::fs::read_to_string(root().join("include/benchbus.h")).unwrap();
    let declared = header.lines().filter(|line| line.starts_with("bbus_status ")).count();
    assert!(report.starts_with(&format!("misuse: {declared} functions survived")), "{report}");
}
