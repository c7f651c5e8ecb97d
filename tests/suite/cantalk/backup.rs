//! Saving, verifying and restoring a node's memory.

use super::*;
use crate::support::process::{bbus, have, run};
use benchbus::ErrorKind::{self, Argument, Cancelled, Refused, Verify};
use benchbus::cantalk::FlashOptions;
use benchbus::{Phase, Result};
use std::fs;
use std::path::Path;

const FLASH_BYTES: usize = 0x10_0000;
/// For jobs that read all of that, some of them twice.
const LONG_WAIT: Option<std::time::Duration> = Some(std::time::Duration::from_secs(600));

/// A bench whose application takes no frames, of which these jobs have many.
fn quiet_bench() -> (Device, CanTalk) {
    let (device, client) = bench();
    device.can().unwrap().set_callback(|_| ()).unwrap();
    (device, client)
}

fn flash_with(
    client: &CanTalk,
    nodes: &[u8],
    image: &Image,
    change: impl FnOnce(&mut FlashOptions),
) -> Result<Job> {
    let mut options = FlashOptions::default();
    change(&mut options);
    let job = client.flash(nodes, image, &options)?;
    job.wait(LONG_WAIT).map(|()| job)
}

fn flash(client: &CanTalk, nodes: &[u8], image: &Image) -> Job {
    flash_with(client, nodes, image, |_| ()).unwrap()
}

fn saved(path: impl AsRef<Path>) -> Image {
    Image::open(path, &Options::default()).unwrap()
}

fn files(folder: impl AsRef<Path>) -> Vec<String> {
    let name =
        |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    let mut names: Vec<_> = fs::read_dir(folder).unwrap().map(name).collect();
    names.sort();
    names
}

#[test]
fn bbus_saves_each_format_as_srec_cat_reads_it() {
    let (folder, expected) = (tempfile::tempdir().unwrap(), memory(&bench().0, 1, 0xFF81, 601));
    for (name, format) in [("a.hex", "-intel"), ("a.S19", "-motorola"), ("a.bin", "")] {
        let path = folder.path().join(name);
        fs::write(&path, "older").unwrap();
        let line = "cantalk read usb2can:sim?timeout_ms=20000 --bitrate 500000 --node 1 0xFF81 601 --output";
        assert_eq!(bbus(&Vec::from_iter(line.split(' ').chain(path.to_str()))).ok(), "");
        let mut raw = path.clone();
        if !format.is_empty() && have("srec_cat", &["-version"]) {
            raw.set_extension("raw");
            let mut convert = std::process::Command::new("srec_cat");
            convert.arg(&path).args([format, "-offset", "-0xFF81", "-o"]).arg(&raw).arg("-binary");
            run(&mut convert, &[]).ok();
        } else if !format.is_empty() {
            continue;
        }
        assert_eq!(fs::read(raw).unwrap(), expected, "{name}");
    }
}

#[test]
fn a_save_that_fails_or_is_cancelled_leaves_the_older_file_and_no_other() {
    let (folder, (_device, client)) =
        (tempfile::tempdir().unwrap(), started(open("usb2can:sim?sim_timing=1")));
    let (node, path) = (client.node(1).unwrap(), folder.path().join("old.hex"));
    fs::write(&path, "older").unwrap();
    fails(node.save(0x13_FF00, 0x200, &path).unwrap().wait(WAIT), Refused, "no file was written");
    for path in [&path, &folder.path().join("new.bin")] {
        let job = node.save(0, FLASH_BYTES, path).unwrap();
        until(|| job.progress().phase == Phase::Reading && job.progress().done > 0);
        job.cancel();
        fails(job.wait(WAIT), Cancelled, "no file was written");
    }
    fails(node.save(0, 2, folder.path().join("old.doc")), Argument, ".hex, .s19 or .bin");
    fails(node.save(0, 0, &path), Argument, "0 bytes");
    fails(node.save(0xFF_FFFF, 2, &path), Argument, "24 bits");
    fails(node.save(0, 2, folder.path().join("no/old.hex")), ErrorKind::NotFound, "cannot write");
    assert_eq!(
        (files(&folder), fs::read(&path).unwrap()),
        (vec!["old.hex".into()], b"older".into())
    );
}

#[test]
fn verifying_names_the_first_difference_and_only_reads() {
    let (device, client) = bench();
    let mut data = memory(&device, 1, 0x4001, 600);
    let verify = |data: &[u8]| {
        flash_with(&client, &[1], &binary(0x4001, data), |how| how.verify_only = true)
    };
    let job = verify(&data).unwrap();
    assert_eq!(
        (job.notes(), job.result().verified),
        (vec!["node 1: verified 600 bytes".into()], true)
    );
    let before = data.clone();
    (data[300], data[500]) = (!data[300], !data[500]);
    let error = fails(verify(&data), Verify, "at 0x00412D, where app.bin has");
    assert!(error.to_string().ends_with("nothing was erased or written"), "{error}");
    assert_eq!(memory(&device, 1, 0x4001, 600), before);
    let both = |how: &mut FlashOptions| (how.verify_only, how.dry_run) = (true, true);
    fails(flash_with(&client, &[1], &binary(0, &data), both), Argument, "only verifies");
}

#[test]
fn a_full_backup_restores_and_only_what_differs_is_erased() {
    let _turn = sweep::take_turn();
    let (folder, (device, client)) = (tempfile::tempdir().unwrap(), quiet_bench());
    let (path, before) = (folder.path().join("all.s19"), memory(&device, 1, 0, FLASH_BYTES));
    client.node(1).unwrap().save(0, FLASH_BYTES, &path).unwrap().wait(LONG_WAIT).unwrap();
    drop(flash(&client, &[1], &binary(0x5FF0, &pattern(40))));
    drop(flash(&client, &[1], &binary(BLANK_FLASH, &pattern(4))));
    let result = flash(&client, &[1], &saved(&path)).result();
    assert!(memory(&device, 1, 0, FLASH_BYTES) == before);
    assert_eq!((result.sectors, result.bytes as usize, result.nodes), (3, FLASH_BYTES, 1 << 1));
}

#[test]
fn what_matches_is_kept_and_what_an_erase_took_along_is_written_again() {
    for sector_size in [None, Some(0x400)] {
        let (device, client) = bench();
        let mut data = memory(&device, 1, 0x3F01, 0x1000);
        let flash = |data: &[u8]| {
            flash_with(&client, &[1], &binary(0x3F01, data), |how| how.sector_size = sector_size)
                .unwrap()
        };
        noted(&flash(&data), "node 1 holds the image already");
        data[0x900] ^= 1;
        assert_eq!(flash(&data).result().sectors, 1);
        assert_eq!(memory(&device, 1, 0x3F01, 0x1000), data);
        assert_eq!(memory(&device, 1, 0, 4), b"CAN-");
    }
}

#[test]
fn a_difference_in_protected_flash_or_in_ram_is_found_before_any_erase() {
    let (device, client) = bench();
    let before = memory(&device, 1, 0, 0x8000);
    for (record, place) in [("S2060F00001234A4", "0x0F0000"), ("S2061000001234A3", "0x100000")] {
        let text = format!("S1054000123474\n{record}\nS9030000FC");
        let image = Image::parse("app.s19", text.as_bytes(), &Options::default()).unwrap();
        for sector_size in [None, Some(0x2000)] {
            let outcome = flash_with(&client, &[1], &image, |how| how.sector_size = sector_size);
            let error =
                fails(outcome, Refused, &format!("differs at {place}, which cannot be erased"));
            assert!(error.to_string().contains("nothing was erased or written"), "{error}");
        }
    }
    // The border of the protected sector lies within the last block of this one.
    client.node(1).unwrap().write_flash_word(PROTECTED - 8, 0).unwrap();
    let across = binary(PROTECTED - 8, &[1; 10]);
    fails(flash_with(&client, &[1], &across, |_| ()), Refused, "nothing was erased");
    assert!(
        memory(&device, 1, 0, 0x8000) == before && memory(&device, 1, PROTECTED - 8, 2) == [0, 0]
    );
}

#[test]
fn a_backup_undoes_a_job_and_outlives_the_next_one() {
    let (folder, (device, client)) = (tempfile::tempdir().unwrap(), quiet_bench());
    let (path, before) = (folder.path().join("old.hex"), memory(&device, 1, 0, FLASH_BYTES));
    for seed in [1, 2] {
        let image = binary(0x9000, &[seed; 4]);
        let job = flash_with(&client, &[1], &image, |how| how.backup = Some(path.clone())).unwrap();
        noted(&job, "backed up 0x000000-0x01FFFF");
    }
    assert_eq!(files(&folder), ["old.1.hex", "old.hex"]);
    let again = flash_with(&client, &[1], &saved(&path), |how| how.backup = Some(path.clone()));
    fails(again, Argument, "give the backup another name");
    drop(flash(&client, &[1], &saved(folder.path().join("old.1.hex"))));
    assert!(memory(&device, 1, 0, FLASH_BYTES) == before);
}

#[test]
fn each_node_gets_a_backup_of_its_own_and_one_that_is_up_to_date_no_download() {
    let (folder, (device, client)) = (tempfile::tempdir().unwrap(), bench());
    let image = binary(0, &pattern(300));
    drop(flash(&client, &[3], &image));
    let job = flash_with(&client, &[1, 2, 3], &image, |how| {
        (how.backup, how.largest_sector) = (Some(folder.path().join("old.s19")), Some(0x4000));
    });
    let job = job.unwrap();
    noted(&job, "node 3 holds the image already");
    assert_eq!((job.result().sectors, job.result().nodes), (2, 0b1110));
    assert_eq!(files(&folder), ["old.node1.s19", "old.node2.s19", "old.node3.s19"]);
    let old = saved(folder.path().join("old.node2.s19"));
    assert_eq!((old.read(0, 15).unwrap(), old.byte_count()), (&b"CAN-TALK node 2"[..], 0x4000));
    assert_eq!(memory(&device, 2, 0, 300), pattern(300));
}

#[test]
fn a_backup_ends_where_the_memory_does_and_its_failure_erases_nothing() {
    let (folder, (device, client)) = (tempfile::tempdir().unwrap(), quiet_bench());
    let (inner, before) = (folder.path().join("inner"), memory(&device, 1, 0x4000, 4));
    fs::create_dir(&inner).unwrap();
    let mut options = FlashOptions::default();
    (options.backup, options.largest_sector) = (Some(inner.join("old.hex")), Some(1 << 20));
    let job = client.flash(&[1], &binary(RAM, &[0; 2]), &options).unwrap();
    job.wait(WAIT).unwrap();
    noted(&job, "backed up 0x100000-0x13FFFF");

    fs::remove_file(inner.join("old.hex")).unwrap();
    options.largest_sector = Some(0x2000);
    device.sim_fault(benchbus::sim::Fault::BusJam, 1).unwrap();
    let job = client.flash(&[1], &binary(0x4000, &[1; 4]), &options).unwrap();
    fs::remove_dir(&inner).unwrap();
    device.sim_fault(benchbus::sim::Fault::BusJam, 0).unwrap();
    let error = fails(job.wait(WAIT), ErrorKind::NotFound, "the backup failed: cannot write");
    assert!(error.to_string().ends_with("nothing was erased or written"), "{error}");
    assert_eq!((memory(&device, 1, 0x4000, 4), job.result().phase), (before, Phase::Failed));
}

#[test]
fn bbus_prints_the_result_as_json() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "123456789").unwrap();
    let flash = |more: &[&str]| {
        let line = "flash cantalk usb2can:sim?timeout_ms=20000 --bitrate 500000 --node 2 --json \
                    --format binary --base 0x4000";
        bbus(&Vec::from_iter(
            line.split(' ').chain(file.path().to_str()).chain(more.iter().copied()),
        ))
    };
    let expected = r#"{"ok":true,"verified":true,"part":null,"bootloader":null,"bytes":9,"crc32":"CBF43926","crc16":null,"sectors":1,"sector_names":[],"nodes":[2]}"#;
    assert_eq!(flash(&[]).ok().trim_end(), expected);
    assert!(flash(&["--dry-run"]).ok().starts_with(r#"{"ok":true,"verified":false"#));
    let differs = flash(&["--verify-only"]);
    assert!(differs.stdout.starts_with(r#"{"ok":false,"verified":false"#), "{}", differs.stdout);
    differs.fails(1, "at 0x004000");
}
