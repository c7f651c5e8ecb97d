//! The C++ header.

use crate::support::c::{library_folder, root, run_c};
use crate::support::process::run;
use std::process::Command;

#[test]
fn the_example_tours_the_simulators() {
    let ran =
        run_c("examples/cpp/tour.cpp", &[root().join("examples/firmware.hex").to_str().unwrap()]);
    assert!(ran.stderr.contains("programmed "), "{}", ran.stderr);
    let expected = [
        "CAN: a reply of 2 bytes",
        "I2C: the EEPROM holds hi",
        "TNG-4: channel 1 follows the DAC",
        "CAN-TALK: CAN-TALK node 1",
        "flash: done",
    ];
    assert_eq!(ran.ok().lines().collect::<Vec<_>>(), expected);
}

fn compiler() -> Command {
    let mut command = Command::new("c++");
    command.args(["-Wall", "-Wextra", "-Werror", "-pedantic", "-I"]).arg(root().join("include"));
    command
}

#[cfg(target_os = "linux")]
#[test]
fn the_tests_call_every_wrapper_and_are_clean_under_address_sanitizer() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let here = |command: &mut Command| run(command.current_dir(folder.path()), &[]).ok();
    let mut compile = compiler();
    compile.args(["-std=c++17", "-fsanitize=address", "--coverage", "-fkeep-inline-functions"]);
    compile.args(["-ffunction-sections", "-Wl,--gc-sections", "-o", "wrapper"]);
    compile.arg(root().join("tests/cpp/wrapper.cpp")).arg("-L").arg(library_folder());
    here(compile.args(["-lbenchbus", "-lpthread"]));
    let mut tests = Command::new(folder.path().join("wrapper"));
    tests.env("LD_LIBRARY_PATH", library_folder());
    let output = here(tests.env("ASAN_OPTIONS", "detect_stack_use_after_return=1"));
    assert_eq!(output, "wrapper: all passed\n");

    let report = here(Command::new("gcov").args(["-b", "-m", "-t", "wrapper.gcda"]));
    let header = report.split(":Source:").find(|part| part.contains("benchbus for C++17"));
    let functions = header.unwrap().lines().filter_map(|line| line.strip_prefix("function "));
    // The compiler itself calls `Timeout`'s constructor, and `complain` only prints.
    let exempt = |line: &str| line.contains("Timeout::Timeout<") || line.contains("::complain");
    let public = |line: &&str| line.starts_with("benchbus::") && !exempt(line);
    let (idle, called): (Vec<_>, Vec<_>) =
        functions.filter(public).partition(|line| line.contains(" called 0 "));
    assert!(idle.is_empty() && called.len() > 150, "no test calls {idle:#?}");
}

#[test]
fn the_header_compiles_beside_the_macros_of_qt_and_leaves_them_as_they_are() {
    let source = "
        #define forever for (;;)
        #define foreach(item, items) for (item : items)
        #define signals public
        #define slots
        #define emit
        #include <benchbus.hpp>
        #include <filesystem>
        void use(benchbus::Device &device, const std::filesystem::path &path) {
            forever device.oztek().flash(benchbus::Image(path)).wait(benchbus::no_timeout);
        }";
    let options = ["-std=c++20", "-fsyntax-only", "-xc++", "-"];
    run(compiler().args(options), source.as_bytes()).ok();
}

/// GCC's own library does not compile with another default convention, so this changes the header's.
#[cfg(target_arch = "x86_64")]
#[test]
fn the_wrapper_compiles_where_the_c_calls_have_a_convention_of_their_own() {
    let header = std::fs::read_to_string(root().join("include/benchbus.h")).unwrap();
    let other =
        header.replace("#define BBUS_CALL\n", "#define BBUS_CALL __attribute__((ms_abi))\n");
    assert_ne!(header, other);
    let source = other
        + "#include <benchbus.hpp>
        void use(benchbus::Device &device) {
            device.can().on_frame(nullptr), device.external().on_transmit(nullptr);
            benchbus::on_log(0, nullptr), device.can().read(benchbus::forever);
        }";
    run(compiler().args(["-std=c++17", "-fsyntax-only", "-xc++", "-"]), source.as_bytes()).ok();
}
