//! Firmware files, through the command line and C, and against real files, `srec_cat` and
//! `objcopy`.

use crate::support::process::{Ran, bbus, bbus_command, have, run};
use crate::support::{c::run_c, corpus, folder_named_by};
use benchbus::image::{Image, Options, Unit};
use std::fs;
use std::process::Command;

const EEPROM: &str = "S1061000AABBCCB8\nS105FFFE1234B7\nS9031000EC\n";

/// Runs `bbus image ACTION FILE OPTIONS...` on a file with these contents.
fn image(action: &str, contents: impl AsRef<[u8]>, options: &[&str]) -> Ran {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("měnič 2"), contents).unwrap();
    run(bbus_command(&["image", action, "měnič 2"]).args(options).current_dir(&folder), &[])
}

#[test]
fn dump_prints_a_line_for_each_segment() {
    assert_eq!(image("dump", EEPROM, &[]).ok(), "00001000 AABBCC\n0000FFFE 1234\n");
}

#[test]
fn info_shows_the_format_the_unit_the_segments_and_a_map() {
    let expected = "\
file:     měnič 2
format:   Motorola S-record
unit:     byte
entry:    0x00001000
size:     5 bytes
segments: 2
  0x00001000-0x00001002  3 bytes
  0x0000FFFE-0x0000FFFF  2 bytes
map:      1 byte per mark; # full, + part, . empty
  0x00001000  ###.............................................................
  0x0000FFC0  ..............................................................##
";
    assert_eq!(image("info", EEPROM, &[]).ok(), expected);
}

#[test]
fn the_map_is_scaled_to_fit_up_to_the_last_address() {
    let shown = image("info", [1; 2002], &["--base", "0xFFFFFC17", "--unit", "word"]).ok();
    let map: Vec<_> = shown.lines().skip_while(|line| !line.starts_with("map:")).collect();
    assert!(shown.contains("0xFFFFFC17-0xFFFFFFFF  1001 words"), "{shown}");
    assert!(map[0].contains("2 words per mark"), "{shown}");
    assert_eq!(map[1], format!("  0xFFFFFC00  {}+{}", ".".repeat(11), "#".repeat(52)));
    assert_eq!(map[8..], [format!("  0xFFFFFF80  {}", "#".repeat(64))]);
}

#[test]
fn the_unit_option_overrides_detection() {
    let text = "S107010001020304ED\nS107010205060708DB\nS9030000FC\n";
    image("dump", text, &[]).fails(1, "měnič 2 line 2: overlaps line 1");
    assert_eq!(image("dump", text, &["--unit", "word"]).ok(), "00000100 0102030405060708\n");
}

#[test]
fn raw_binary_is_read_only_with_a_base() {
    image("dump", [1, 2], &[]).fails(1, "base address");
    image("dump", [1, 2], &["--format", "binary"]).fails(2, "--base");
    assert_eq!(image("dump", [1, 2], &["--base", "0x800"]).ok(), "00000800 0102\n");
}

#[test]
fn the_byte_order_option_swaps_words() {
    let dump = |order| image("dump", [1, 2, 3, 4], &["--base", "8", "--byte-order", order]).ok();
    assert_eq!([dump("low"), dump("high")], ["00000008 02010403\n", "00000008 01020304\n"]);
}

#[test]
fn an_address_pasted_from_a_dump_is_never_read_as_decimal() {
    image("dump", [1, 2], &["--base", "00010000"]).fails(2, "write 0x00010000 for hex");
    let node = ["usb2can:sim", "--bitrate", "500000", "--node", "1"];
    for command in [["cantalk", "erase", "00010000"], ["flash", "cantalk", "--start-at=0800A"]] {
        bbus(&[&command[..2], &node, &command[2..]].concat()).fails(2, "a leading zero and no 0x");
    }
}

#[test]
fn warnings_stay_out_of_the_data() {
    let ran = image("dump", "S1061000AABBCCB8\n", &[]);
    assert!(ran.stderr.contains("warning: měnič 2: no end record"), "{}", ran.stderr);
    assert_eq!(ran.ok(), "00001000 AABBCC\n");
}

#[cfg(unix)]
#[test]
fn a_pipe_is_read_like_a_file() {
    let ran = run(&mut bbus_command(&["image", "dump", "/dev/stdin"]), EEPROM.as_bytes());
    assert_eq!(ran.ok(), image("dump", EEPROM, &[]).ok());
}

#[cfg(unix)]
#[test]
fn c_callers_open_inspect_and_close_images() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, EEPROM).unwrap();
    run_c("tests/c/image.c", &[file.path().to_str().unwrap()]).ok();
}

#[test]
fn real_files_dump_as_another_parser_reads_them() {
    [corpus(), folder_named_by("BBUS_TOOLCHAIN_CORPUS")]
        .into_iter()
        .flatten()
        .for_each(check_dumps);
}

fn check_dumps(folder: std::path::PathBuf) {
    let mut checked = 0;
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let expected = path.with_extension("expected");
        if path != expected && expected.exists() {
            let dumped = bbus(&["image", "dump", path.to_str().unwrap()]).ok();
            assert!(dumped == fs::read_to_string(expected).unwrap(), "{}", path.display());
            checked += 1;
        }
    }
    assert!(checked > 0, "the folder has no file with a .expected beside it");
}

/// Has `srec_cat` write random data in three segments, and compares what is read back.
fn agrees_with_srec_cat(unit: Unit, start: u32, output: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("srec_cat");
    let (mut expected, mut address, mut state) = (Vec::new(), start, start | 1);
    for (length, gap) in [(3000, 1), (2, 0x1234), (770, 0)] {
        let random = |_| {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (state >> 24) as u8
        };
        let (data, path): (Vec<_>, _) = ((0..length).map(random).collect(), format!("{address}"));
        fs::write(folder.path().join(&path), &data).unwrap();
        let offset = u64::from(address) * unit.bytes() as u64;
        command.args([&format!("./{path}"), "-binary", "-offset", &offset.to_string()]);
        expected.push((address, data));
        address += (length / unit.bytes()) as u32 + gap;
    }
    let entry = (0x1234 * unit.bytes()).to_string();
    command.args(["-execution-start-address", &entry, "-output", "-"]).args(output);
    let text = run(command.current_dir(&folder), &[]).ok();
    let image = Image::parse("generated", text.as_bytes(), &Options::default()).unwrap();
    let read = image.segments().iter().map(|segment| (segment.address(), segment.data().to_vec()));
    assert!(read.eq(expected), "{output:?} at {start:#X}: {image:?}");
    assert_eq!((image.unit(), image.entry()), (unit, Some(0x1234)), "{output:?}");
    assert!(image.warnings().is_empty(), "{:?}", image.warnings());
}

#[test]
fn files_that_srec_cat_writes_are_read_back() {
    if !have("srec_cat", &["-version"]) {
        return;
    }
    for block in ["1", "7", "32", "250"].map(|size| format!("-output-block-size={size}")) {
        for (format, width, start) in [
            ("-motorola", "-address-length=2", 0),
            ("-motorola", "-address-length=2", 0xFF00),
            ("-motorola", "-address-length=3", 0x30_0000),
            ("-motorola", "-address-length=4", 0xFFFF_0000),
            ("-intel", "-address-length=3", 0x1_FF01),
            ("-intel", "-address-length=4", 0x0800_FF01),
        ] {
            agrees_with_srec_cat(Unit::Byte, start, &[format, width, &block]);
        }
    }
    // The second argument of -motorola is the number of bytes at each address.
    for start in [0x8000, 0x30_0000] {
        agrees_with_srec_cat(Unit::Word, start, &["-motorola", "2", "-output-block-size=32"]);
    }
}

/// Has GNU ld link three sections, one of which runs at another address than it is loaded to.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
#[test]
fn elf_files_read_as_objcopy_converts_them() {
    const SOURCE: &str = ".text\n.globl _start\n_start: .fill 300,2,0x1234\n.byte 9\n\
        .section .rodata\n.balign 64\n.ascii \"table\"\n.data\n.long 0x11223344\n.bss\n.skip 99\n";
    if !["as", "ld", "objcopy", "llvm-objcopy"].iter().all(|tool| have(tool, &["--version"])) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let tool = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        run(Command::new(words[0]).args(&words[1..]).current_dir(&folder), &[]).ok()
    };
    let open = |name| Image::open(folder.path().join(name), &Options::default());
    fs::write(folder.path().join("app.s"), SOURCE).unwrap();
    // With SIZEOF_HEADERS, the first segment starts with the file's own headers.
    for start in ["0", "0x8000 + SIZEOF_HEADERS", "0x08004100", "0x0800FF00"] {
        let script = format!(
            "ENTRY(_start) SECTIONS {{ . = {start}; .text : {{ *(.text) }} .rodata : {{ *(.rodata) }} \
             end = .; .data 0x20000000 : AT(end) {{ *(.data) }} .bss : {{ *(.bss) }} }}"
        );
        fs::write(folder.path().join("app.ld"), script).unwrap();
        for (bits, machine) in [(32, "elf_i386"), (64, "elf_x86_64")] {
            tool(&format!("as --{bits} -g app.s -o app.o"));
            tool(&format!("ld -m {machine} -T app.ld app.o -o app.elf"));
            tool("llvm-objcopy -O elf32-powerpc app.elf big-endian.elf");
            assert!(open("app.o").unwrap_err().to_string().contains("not linked"));
            for format in ["ihex", "srec", "symbolsrec"] {
                tool(&format!("objcopy -O {format} app.elf app.txt"));
                let converted = open("app.txt").unwrap();
                assert_eq!(converted.byte_count(), 610);
                for image in ["app.elf", "big-endian.elf"].map(|name| open(name).unwrap()) {
                    assert_eq!(image.segments(), converted.segments(), "{start} {bits} {format}");
                    assert_eq!(image.entry(), converted.entry().or(Some(0)));
                }
            }
        }
    }
}

#[test]
fn ti_txt_and_s_records_without_a_start_address_from_srec_cat_are_whole() {
    if !have("srec_cat", &["-version"]) {
        return;
    }
    for format in ["-ti-txt", "-motorola"] {
        let source = ["-generate", "0xFFF0", "0x10023", "-repeat-data", "1", "2", "3"];
        let text = run(Command::new("srec_cat").args(source).args(["-o", "-", format]), &[]).ok();
        let ran = image("dump", text, &[]);
        assert_eq!(ran.stderr, "");
        assert_eq!(ran.ok(), format!("0000FFF0 {}\n", "010203".repeat(17)));
    }
}
