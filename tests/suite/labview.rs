//! The calls for LabVIEW under a stand-in host, and the files for its import wizard.

use crate::support::c::{Linkage, Program, library_folder, root};
use crate::support::process::run;
use std::path::Path;
use std::process::Command;

fn compiler(folder: &Path) -> Command {
    let mut command = Command::new("cc");
    command.current_dir(folder).args(["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]);
    command.arg("-I").arg(root().join("include"));
    command
}

fn host_passes(folder: &Path, option: &str, args: &[&str]) {
    let libraries = library_folder();
    let mut compile = compiler(folder);
    compile.arg(root().join("tests/c/labview.c")).args([option, "-o", "host", "-L"]);
    compile.arg(&libraries).arg(format!("-Wl,-rpath,{}", libraries.display()));
    run(compile.args(["-lbenchbus", "-lpthread", "-ldl"]), &[]).ok();
    let mut host = Command::new(folder.join("host"));
    host.current_dir(folder).args(args).env_remove("LD_LIBRARY_PATH");
    assert_eq!(run(&mut host, &[]).ok(), "labview: all passed\n");
}

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn read(name: &str) -> String {
    std::fs::read_to_string(root().join(name)).unwrap()
}

#[test]
fn every_call_works_in_a_program_that_exports_the_function_for_user_events() {
    host_passes(scratch().path(), "-rdynamic", &[]);
}

#[cfg(target_os = "linux")]
#[test]
fn user_events_are_unsupported_until_the_run_time_engine_is_loaded() {
    let folder = scratch();
    for name in ["liblvrt.so", "liblvrt.so.26.1"] {
        let mut compile = compiler(folder.path());
        compile.args(["-shared", "-fPIC", &format!("-Wl,-soname,{name}"), "-o", name]);
        run(compile.arg(root().join("tests/c/labview_runtime.c")), &[]).ok();
        host_passes(folder.path(), "-DAPPLICATION", &[&format!("./{name}")]);
    }
}

#[test]
fn the_guides_steps_clean_up_and_give_the_reason_whichever_fails() {
    let (program, folder) = (Program::build("tests/c/labview_guide.c", Linkage::Shared), scratch());
    let mut host = Command::new(&program.path);
    host.current_dir(folder.path()).env_remove("LD_LIBRARY_PATH");
    assert_eq!(run(&mut host, &[]).ok(), "guide: all passed\n");
}

#[test]
fn the_stand_in_host_makes_every_call() {
    let (header, host) = (read("include/benchbus.h"), read("tests/c/labview.c"));
    let names =
        header.lines().filter_map(|line| line.strip_prefix("bbus_status BBUS_CALL bbus_lv_"));
    let calls: Vec<_> = names.filter_map(|rest| rest.split_inclusive('(').next()).collect();
    assert!(calls.contains(&"open("));
    for call in calls {
        assert!(host.contains(&format!("bbus_lv_{call}")), "bbus_lv_{call}) is not tested");
    }
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[test]
fn the_wizards_header_stands_alone_and_agrees_with_the_real_one() {
    let wizard = read("bindings/labview/benchbus_wizard.h");
    assert!(!wizard.contains('#') && !wizard.contains("(*") && !wizard.contains("];"));
    let check = |source: &str| {
        let options = ["-D__int64=long", "-Wpadded", "-fsyntax-only", "-xc", "-"];
        run(compiler(root()).args(options), source.as_bytes()).ok()
    };
    check(&wizard);
    // C allows a function to be declared twice only with the same types.
    let functions: Vec<_> = wizard.lines().filter(|line| line.starts_with("int bbus_")).collect();
    assert!(functions.len() > 100);
    let functions = functions.join("\n").replace("unsigned int *instance", "void *instance");
    check(&format!("#include <benchbus.h>\n{functions}\n"));
}

#[test]
fn the_error_file_explains_each_status_under_its_labview_code() {
    let file = read("bindings/labview/benchbus-errors.txt");
    let statuses = read("include/benchbus.h").matches("#define BBUS_ERR_").count();
    assert_eq!(file.matches("<nierror ").count(), statuses);
    let (_, entry) = file.split_once("<nierror code=\"528007\">\n").unwrap();
    assert!(entry.split("</nierror>").next().unwrap().contains("(BBUS_ERR_NOT_FOUND)"));
}
