//! Whole jobs, against the simulated boards.

use super::*;
use crate::support::{bytes, corpus, fails, until};
use benchbus::can::{BusState, Filter};
use benchbus::{ErrorKind, Phase};
use std::sync::mpsc;

#[test]
fn real_files_leave_exactly_the_expected_flash_on_every_route() {
    let Some(folder) = corpus() else { return };
    let mut expected = vec![0xFF; 0x8_0000];
    for line in std::fs::read_to_string(folder.join("f28335_adc.expected")).unwrap().lines() {
        let (address, data) = line.split_once(' ').unwrap();
        let at = 2 * (u32::from_str_radix(address, 16).unwrap() - SECTOR_H) as usize;
        expected[at..][..data.len() / 2].copy_from_slice(&bytes(data));
    }
    for name in ["f28335_adc.hex", "f28335_adc.out"] {
        let image = Image::open(folder.join(name), &Default::default()).unwrap();
        each(ROUTES, |route| {
            let bench = Bench::new(route, "");
            bench.flash(&image).unwrap();
            assert!(bench.read("flash", SECTOR_H, expected.len()) == expected, "{name} {route:?}");
            assert_eq!(bench.state(), RUNNING);
        });
    }
}

#[test]
fn second_image_replaces_the_first_and_only_its_sectors_are_erased() {
    each(ROUTES, |route| {
        let mut bench = Bench::new(route, "");
        let (low, high) =
            (binary(SECTOR_H, &pattern(1, 40)), binary(SECTOR_A - 9, &pattern(2, 500)));
        bench.program(&low);
        bench.program(&binary(SECTOR_A - 9, &pattern(3, 500)));
        assert!(bench.program(&high).contains("flash sectors A, B,") && bench.holds(&low));
        bench.options.erase_all = true;
        bench.program(&high);
        assert_eq!(bench.read("flash", SECTOR_H, 40), [0xFF; 40]);
    });
}

#[test]
fn the_result_has_the_part_the_sectors_and_both_crcs() {
    let bench = Bench::new(MODBUS, "");
    let job = bench.start(&binary(SECTOR_A - 2, &Vec::from_iter(1..=12))).unwrap();
    job.wait(WAIT).unwrap();
    let result = job.result();
    assert_eq!(
        (result.part, result.bootloader, result.verified),
        (Some(28335), Some((2, 1)), true)
    );
    assert_eq!((result.bytes, result.sectors, result.sector_mask), (12, 2, 0b11));
    assert_eq!((result.crc16, result.crc32), (Some(0x5432), 0x925FC655));
}

#[test]
fn every_listed_part_takes_its_whole_range_and_nothing_outside() {
    // The id and number, where sector A and the lowest sector start, and that one's letter.
    let parts = [
        (0x2C, 2801, 0x3F_7000, 0x3F_4000, 'D'),
        (0x24, 2802, 0x3F_6000, 0x3F_0000, 'D'),
        (0x34, 2806, 0x3F_6000, 0x3F_0000, 'D'),
        (0x3C, 2808, 0x3F_4000, 0x3E_8000, 'D'),
        (0xFE, 2809, 0x3F_4000, 0x3D_8000, 'H'),
        (0xE6, 28232, 0x33_C000, 0x33_0000, 'D'),
        (0xE7, 28234, 0x33_C000, 0x32_0000, 'H'),
        (0xE8, 28235, 0x33_8000, 0x30_0000, 'H'),
        (0xED, 28332, 0x33_C000, 0x33_0000, 'D'),
        (0xEE, 28334, 0x33_C000, 0x32_0000, 'H'),
        (0xEF, 28335, 0x33_8000, 0x30_0000, 'H'),
        (0x9C, 28069, 0x3F_4000, 0x3D_8000, 'H'),
        (0x9D, 28069, 0x3F_4000, 0x3D_8000, 'H'),
        (0x9E, 28069, 0x3F_4000, 0x3D_8000, 'H'),
        (0x9F, 28069, 0x3F_4000, 0x3D_8000, 'H'),
    ];
    each(parts, |(id, number, sector_a, start, letter)| {
        let bench = Bench::new(CAN, &format!("?sim_oztek_part_id={id}"));
        let notes = bench.program(&binary(start, &[1, 2]));
        assert!(
            notes.contains(&format!("a {number}\n"))
                && notes.contains(&format!("sector {letter},")),
            "{notes}"
        );
        assert!(bench.program(&binary(sector_a - 1, &[1, 2, 3, 4])).contains("sectors A, B,"));
        let end = (sector_a | 0x7FFF) + 1;
        bench.program(&binary(end - 1, &[0xFF; 2]));
        for (base, outside) in [(start - 1, start - 1), (end - 1, end)] {
            let words = format!("0x{outside:X} is outside the {number}'s flash");
            fails(bench.flash(&binary(base, &[0xFF; 4])), ErrorKind::Image, &words);
        }
        assert_eq!(bench.read("flash", start, 2), [1, 2]);
    });
}

#[test]
fn eeproms_take_odd_lengths_and_leave_the_flash_alone() {
    each(ROUTES, |route| {
        let (mut bench, application) = (Bench::new(route, ""), binary(SECTOR_A, &pattern(1, 8)));
        bench.program(&application);
        bench.options.memory = Memory::DataEeprom;
        bench.program(&binary(0x101, &pattern(2, 301)));
        assert_eq!((bench.read("data-eeprom", 0x101 + 301, 1)[0], bench.state()), (0xFF, RUNNING));
        (bench.options.memory, bench.options.allow_bootloader) = (Memory::BootEeprom, true);
        let notes = bench.program(&binary(0, &[&[0xAA, 0x08], &pattern(3, 99)[..]].concat()));
        assert!(
            notes.contains("flash the application again") && notes.contains("no valid application")
        );
        bench.fault(Fault::TargetReset, 1);
        bench.options.memory = Memory::Flash;
        assert!(bench.holds(&application) && bench.state() == IN_BOOTLOADER);
    });
}

#[test]
fn fast_rate_and_large_blocks_work_and_the_rate_is_put_back() {
    each(
        [(CAN, 1_000_000), (("usb2x", false), 500_000), (MODBUS, 115_200), (("usb2x", true), 2400)],
        |(route, rate)| {
            let mut bench = Bench::new(route, "");
            bench.options.block_size = (route != ("usb2x", true)).then_some(244);
            (bench.options.fast_bitrate, bench.options.no_start) = (Some(rate), true);
            assert!(
                !bench.program(&binary(SECTOR_A, &pattern(1, 500))).contains("bit/s; going on")
            );
            assert_eq!(bench.state(), IN_BOOTLOADER);
            bench.options.no_start = false;
            bench.program(&binary(SECTOR_A, &pattern(2, 500)));
            bench.options.fast_bitrate = None;
            bench.program(&binary(SECTOR_A, &pattern(3, 500)));
        },
    );
}

#[test]
fn board_left_at_the_fast_rate_is_found_there() {
    let mut bench = Bench::new(CAN, "");
    let oztek = bench.device.oztek().unwrap();
    oztek.connect(WAIT).and_then(|_| oztek.action_service(1_000_000)).unwrap();
    oztek.connect(WAIT).unwrap();
    bench.device.can().unwrap().stop().unwrap();
    (bench.options.fast_bitrate, bench.options.wait) = (Some(1_000_000), Some(Duration::ZERO));
    until(|| bench.flash(&binary(SECTOR_A, &[1, 2])).is_ok());
    assert_eq!(bench.read("flash", SECTOR_A, 2), [1, 2]);
}

#[test]
fn both_rates_are_tried_for_as_long_as_the_job_waits() {
    each(
        [(CAN, 1_000_000, Fault::BusJam), (MODBUS, 115_200, Fault::Silence)],
        |(route, rate, away)| {
            let mut bench = Bench::new(route, "");
            let oztek = bench.device.oztek().unwrap();
            oztek.connect(WAIT).and_then(|_| oztek.action_service(rate)).unwrap();
            oztek.connect(WAIT).unwrap();
            bench.options.bitrate = Some(if route == CAN { 250_000 } else { 19_200 });
            (bench.options.fast_bitrate, bench.options.wait) = (Some(rate), WAIT);
            bench.fault(away, 1);
            let job = bench.start(&binary(SECTOR_A, &[1, 2])).unwrap();
            until(|| !job.notes().is_empty() || job.progress().phase == Phase::Failed);
            bench.fault(away, 0);
            job.wait(WAIT).unwrap();
            let prompt = &job.notes()[0];
            assert!(prompt.contains(&format!("or {rate} bit/s")) && prompt.contains("boot jumper"));
            // The simulated board keeps its rate when it starts, so this finds it only if it was put back.
            bench.options.fast_bitrate = None;
            bench.program(&binary(SECTOR_A, &[3, 4]));
        },
    );
}

#[test]
fn by_default_a_second_passes_before_the_images_crc_and_before_the_start() {
    let mut bench = Bench::new(CAN, "");
    bench.options.pause = Options::default().pause;
    let began = std::time::Instant::now();
    let job = bench.start(&binary(SECTOR_A, &[1, 2])).unwrap();
    until(|| job.result().verified);
    assert!(began.elapsed() >= Duration::from_secs(1));
    until(|| bench.state() == RUNNING);
    assert!(began.elapsed() >= Duration::from_secs(2));
    job.wait(WAIT).unwrap();
}

#[test]
fn channel_is_left_as_it_was_found() {
    let (mut bench, image) = (Bench::new(CAN, ""), binary(SECTOR_A, &pattern(1, 60)));
    let device = bench.device.clone();
    let can = device.can().unwrap();
    can.set_filters(&[Filter::new(0x100, 0x7FF, false).unwrap()]).unwrap();
    bench.program(&image);
    assert_eq!(can.status().unwrap().state, BusState::Stopped);

    can.start(500_000).unwrap();
    bench.options.wait = Some(Duration::ZERO);
    fails(
        bench.flash(&image),
        ErrorKind::NoAnswer,
        "its rate is normally 250000; nothing was erased",
    );
    (bench.options.bitrate, bench.options.wait) = (Some(250_000), WAIT);
    bench.program(&image);
    assert_eq!(can.status().unwrap().bitrate, 500_000);
    assert!(can.read(1000, WAIT).unwrap().iter().all(|frame| frame.id() == 0x100));
}

#[test]
fn application_still_gets_the_bootloaders_frames() {
    let bench = Bench::new(CAN, "");
    let can = bench.device.can().unwrap();
    can.set_filters(&[Filter::new(0x0B08_1880, 0x1FFF_FFFF, true).unwrap()]).unwrap();
    can.start(250_000).unwrap();
    bench.program(&binary(SECTOR_A, &[1, 2]));
    let frames = crate::support::read_frames(can, 10);
    assert!(frames.iter().all(|frame| frame.data()[..2] == [0xFF, 0]));
}

#[test]
fn job_waits_for_a_reset_and_reports_each_phase() {
    each([CAN, MODBUS], |route| {
        let (bench, image) =
            (Bench::new(route, "?sim_oztek_running=1"), binary(SECTOR_A, &pattern(1, 600)));
        let (job, (sender, reports)) = (bench.start(&image).unwrap(), mpsc::channel());
        job.on_progress(move |progress| sender.send(*progress).unwrap()).unwrap();
        until(|| job.notes().iter().any(|note| note.contains("reset or power up the board")));
        fails(bench.start(&image), ErrorKind::Busy, "a flash job");
        fails(bench.device.oztek().unwrap().disconnect(), ErrorKind::Busy, "a flash job");
        bench.fault(Fault::TargetReset, 1);
        job.wait(WAIT).unwrap();
        let reports: Vec<_> = reports.try_iter().collect();
        let mut phases: Vec<_> = reports.iter().map(|report| report.phase.to_string()).collect();
        phases.dedup();
        assert_eq!(
            phases.join(" "),
            "connecting checking erasing programming verifying starting done"
        );
        assert!(
            reports
                .iter()
                .any(|at| (at.phase, at.done, at.total) == (Phase::Programming, 600, 600))
        );
        assert!(bench.holds(&image));
    });
}

#[test]
fn simulated_flash_is_locked_and_only_clears_bits() {
    let bench = Bench::new(MODBUS, "");
    let oztek = bench.device.oztek().unwrap();
    let write = |data| oztek.program_srecord(Memory::Flash, SECTOR_A, data);
    oztek.connect(WAIT).unwrap();
    assert_eq!(fails(write(&[0x0F, 0x0F]), ErrorKind::Refused, "locked").device_code(), Some(0x35));
    oztek.set_mta(Memory::Registers, 0).and_then(|()| oztek.unlock(0x1234)).unwrap();
    write(&[0x0F, 0x0F]).unwrap();
    fails(write(&[0x3C, 0x3C]), ErrorKind::Refused, "operational failure");
    assert_eq!(bench.read("flash", SECTOR_A, 2), [0x0C, 0x0C]);
    fails(oztek.disconnect(), ErrorKind::Refused, "DISCONNECT");
}
