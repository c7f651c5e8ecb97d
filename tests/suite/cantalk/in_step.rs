//! A reply belongs to its request, whatever comes late, twice or never.

use super::*;
use crate::support::sweep::*;
use benchbus::cantalk::{FlashOptions, Request, Start};
use benchbus::sim::Fault::{TargetLoseRequest, TargetRepeatReply, TargetRepeatRequest};
use benchbus::{Counter, ErrorKind};

const IMAGE_AT: u32 = 0x4000;

fn bench_with(options: &str) -> (Device, CanTalk) {
    started(open(&format!("usb2can:sim?{options}")))
}

fn set_timeouts(client: &CanTalk, reply_ms: u64, quiet_ms: u64) {
    let mut timeouts = Timeouts::default();
    timeouts.reply = Some(Duration::from_millis(reply_ms));
    (timeouts.erase, timeouts.quiet) = (timeouts.reply, Some(Duration::from_millis(quiet_ms)));
    client.set_timeouts(timeouts).unwrap();
}

/// A bench in scaled time. Its nodes are slow enough for a double to come after the next request.
fn scaled(faulty: u8) -> (Device, CanTalk) {
    let (device, client) = bench_with(&format!("sim_node_ms=2&sim_faulty_node={faulty}"));
    // A node that had only ever lost its blocks would be taken for one that allows no proof.
    let _ = client.node(faulty).unwrap().read_block(0, 2);
    set_timeouts(&client, 30, 15);
    (device, client)
}

fn flash(client: &CanTalk, nodes: &[u8], data: &[u8], start: Start) -> benchbus::Result<()> {
    let mut options = FlashOptions::default();
    options.start = start;
    client.flash(nodes, &binary(IMAGE_AT, data), &options)?.wait(WAIT)
}

fn verify(client: &CanTalk, node: u8, address: u32, data: &[u8]) -> benchbus::Result<()> {
    let mut options = FlashOptions::default();
    options.verify_only = true;
    client.flash(&[node], &binary(address, data), &options)?.wait(WAIT)
}

#[test]
fn a_request_that_is_heard_twice_shifts_no_block() {
    // On a busy machine, only the slower node's double comes after the next request.
    for ms in [3, 200] {
        let (device, client) = bench_with(&format!("sim_node_ms={ms}"));
        order(&device, &[mishap(TargetRepeatRequest, 1)]);
        assert!(client.node(1).unwrap().read(0, 1016) == Ok(memory(&device, 1, 0, 1016)));
    }
}

#[test]
fn a_request_that_is_heard_twice_verifies_and_saves_nothing_wrong() {
    // Three words are read before the first block.
    let (device, client) = bench_with("sim_node_ms=3");
    order(&device, &[mishap(TargetRepeatRequest, 4)]);
    let wrong = memory(&device, 1, 0, 254).repeat(2);
    fails(verify(&client, 1, 0, &wrong), ErrorKind::Verify, "at 0x0000FE");

    let (folder, node) = (tempfile::tempdir().unwrap(), client.node(1).unwrap());
    let path = folder.path().join("all.bin");
    order(&device, &[mishap(TargetRepeatRequest, 2)]);
    node.save(0, 1016, &path).unwrap().wait(WAIT).unwrap();
    assert!(std::fs::read(path).unwrap() == memory(&device, 1, 0, 1016));
}

#[test]
fn flash_that_only_seemed_blank_is_never_verified() {
    // The image's second block is blank, and the node's is not.
    let (device, client) = bench_with("sim_node_ms=100");
    client.node(1).unwrap().write_flash_word(BLANK_FLASH + 300, 0).unwrap();
    order(&device, &[mishap(TargetRepeatRequest, 5)]);
    let job = client.flash(&[1], &binary(BLANK_FLASH, &[0xFF; 508]), &FlashOptions::default());
    let outcome = job.unwrap().wait(WAIT);
    assert!(outcome.is_err() || memory(&device, 1, BLANK_FLASH, 508) == [0xFF; 508]);
}

#[test]
fn the_first_release_s_traces_of_jobs_for_several_nodes_replay() {
    for (name, nodes) in [("all", &[0][..]), ("two", &[1, 2])] {
        let path = c::root().join(format!("tests/data/traces/v1-usb2can-cantalk-{name}.pcapng"));
        let path = benchbus::internal::escape(path.to_str().unwrap());
        let (_device, client) = started(open(&format!("usb2can:replay:{path}?replay_wait_ms=0")));
        let image = binary(BLANK_FLASH, &[1, 2, 3, 4, 5, 6]);
        client.flash(nodes, &image, &FlashOptions::default()).unwrap().wait(WAIT).unwrap();
    }
}

#[test]
fn a_node_that_was_not_named_is_not_written_however_late_it_answers() {
    for late_ms in [1500, 600_000] {
        let (device, client) = bench_with("sim_faulty_node=3");
        order(&device, &[late(1, late_ms)]);
        // It fits the buffer of node 3.
        let (image, options) = (binary(BLANK_FLASH, &pattern(60)), FlashOptions::default());
        client.flash(&[1, 2], &image, &options).unwrap().wait(WAIT).unwrap();
        let held = [1, 2, 3].map(|node| memory(&device, node, BLANK_FLASH, 60));
        assert!(held == [pattern(60), pattern(60), vec![0xFF; 60]]);
    }
}

#[test]
fn a_job_for_all_nodes_flashes_one_that_misses_a_probe_or_starts_none() {
    for missed in [1, 2] {
        let (device, client) = bench_with("sim_faulty_node=3");
        order(&device, &Vec::from_iter((1..=missed).map(|nth| mishap(TargetLoseRequest, nth))));
        let outcome = flash(&client, &[0], &pattern(8), Start::At(IMAGE_AT));
        if missed == 1 && outcome.is_ok() {
            assert!((1..=4).all(|node| memory(&device, node, IMAGE_AT, 8) == pattern(8)));
        } else {
            let error =
                fails(outcome, ErrorKind::Protocol, "answered only after the job had begun");
            assert!(error.to_string().contains("the program is stopped on nodes 1, 2"), "{error}");
            assert!(client.read_messages(4096, POLL).is_err(), "a program has started");
        }
    }
}

#[test]
fn a_late_answer_to_one_broadcast_is_no_answer_to_the_next() {
    let (device, client) = bench_with("sim_faulty_node=3");
    set_timeouts(&client, 20_000, 400);
    order(&device, &[late(1, 600)]);
    client.broadcast(Request::WriteWord(RAM, 1)).unwrap();
    let refused = client.broadcast(Request::WriteWord(0, 1)).unwrap();
    assert!(refused.iter().all(|answer| answer.result.is_err()), "{refused:?}");
}

#[test]
fn only_data_that_repeats_costs_markers() {
    let (device, client) = bench();
    let node = client.node(1).unwrap();
    let requests = |call: &dyn Fn()| {
        let before = device.counter(Counter::Sent);
        call();
        device.can().unwrap().flush(WAIT).unwrap();
        device.counter(Counter::Sent) - before
    };
    assert_eq!(requests(&|| _ = node.read(0, 2540).unwrap()), 10);
    assert_eq!(requests(&|| (0..10).for_each(|_| _ = node.read_word(RAM).unwrap())), 10);
    assert_eq!(requests(&|| (0..10).for_each(|n| node.write_word(RAM + 2 * n, 0).unwrap())), 10);
    // The second block is read twice, and a marker comes before each from then on.
    assert_eq!(requests(&|| _ = node.read(BLANK_FLASH, 2540).unwrap()), 20);
}

#[test]
fn a_lone_node_at_address_0_is_read_written_saved_and_flashed() {
    let (device, client) = bench_with("sim_node_0=1");
    let (node, folder) = (client.node(0).unwrap(), tempfile::tempdir().unwrap());
    assert_eq!(node.read(0, 15).unwrap(), b"CAN-TALK node 0");
    node.write(RAM + 1, &pattern(300)).unwrap();
    let path = folder.path().join("ram.bin");
    node.save(RAM + 1, 300, &path).unwrap().wait(WAIT).unwrap();
    assert_eq!(std::fs::read(path).unwrap(), pattern(300));
    flash(&client, &[0], &pattern(700), Start::At(IMAGE_AT)).unwrap();
    assert_eq!(memory(&device, 0, IMAGE_AT, 700), pattern(700));

    let address = "usb2can:sim?sim_node_0=1&timeout_ms=20000";
    let read = ["cantalk", "read", address, "--bitrate", "500000", "--node", "0", "0", "3"];
    assert_eq!(process::bbus(&read).ok(), "0 43414E\n");
}

#[test]
fn node_0_is_refused_where_others_answer_the_broadcast() {
    let (device, client) = bench();
    fails(client.node(0).unwrap().write_word(RAM, 1), ErrorKind::Argument, "which reaches node");
    assert_eq!(memory(&device, 1, RAM, 2), [0, 0]);
}

/// Around one timeout, and past those of the markers after it.
const DELAYS_MS: [u32; 4] = [15, 45, 75, 140];

#[test]
fn no_pair_of_faults_gives_a_wrong_word_or_a_false_success() {
    sweep(&pairs(&singles(4, 4, &DELAYS_MS)), |case| {
        let (device, client) = scaled(1);
        let (node, mut count) = (client.node(1).unwrap(), 0);
        order(&device, case);
        for round in 1..=2 {
            // The first and the third are alike.
            for address in [RAM + 8, 0, RAM + 10] {
                let is_held = |word: &u16| memory(&device, 1, address, 2) == word.to_le_bytes();
                count += judge("a read", node.read_word(address), is_held)?;
            }
            let is_stored = |_: &()| memory(&device, 1, RAM, 2) == [round, 0];
            count += judge("a write", node.write_word(RAM, round.into()), is_stored)?;
            count += judge("a read of nothing", node.read_word(0x20_0000), |_| false)?;
            count += judge("a write to flash", node.write_word(0, 1), |()| false)?;
        }
        Ok(count)
    });
}

#[test]
fn no_pair_of_faults_has_a_change_take_the_result_of_the_one_before() {
    use Request::{Download, StartProgram, WriteBlock, WriteFlashWord};
    let changes = [
        (WriteFlashWord(BLANK_FLASH, 1), WriteFlashWord(PROTECTED, 1)),
        (Request::EraseSector(BLANK_FLASH), Request::EraseSector(PROTECTED)),
        (StartProgram(0), StartProgram(BLANK_FLASH + 2)),
        (WriteBlock(RAM, &[7; 4]), WriteBlock(0, &[7; 4])),
        (Download(BLANK_FLASH, &[7; 4]), Download(0, &[7; 4])),
    ];
    let mut cases = pairs(&singles(3, 3, &DELAYS_MS[1..2]));
    cases.retain(|case| {
        case.iter().any(|one| matches!(one.fault, TargetRepeatRequest | TargetRepeatReply))
    });
    for (allowed, refused) in changes {
        sweep(&cases, |case| {
            let (device, client) = scaled(1);
            let node = client.node(1).unwrap();
            order(&device, case);
            let count = usize::from(node.request(allowed).is_ok());
            Ok(count + judge(&format!("{refused:?}"), node.request(refused), |_| false)?)
        });
    }
    sweep(&cases, |case| {
        let (device, client) = scaled(OLD_MONITOR);
        order(&device, case);
        let holds = |_: &()| memory(&device, OLD_MONITOR, RAM, 6) == [7; 6];
        judge("a write of words", client.node(OLD_MONITOR).unwrap().write(RAM, &[7; 6]), holds)
    });
}

#[test]
fn no_pair_of_faults_gives_a_wrong_block() {
    // The frames at which one block ends and the next begins.
    let mut singles = singles(4, 87, &DELAYS_MS[..3]);
    singles.retain(|one| {
        matches!(one.fault, TargetLoseRequest | TargetRepeatRequest)
            || [1, 43, 44, 87].contains(&one.nth)
    });
    sweep(&pairs(&singles), |case| {
        let (device, client) = scaled(2);
        let node = client.node(2).unwrap();
        if node.write(RAM + 254, &pattern(254)).is_err() {
            return Ok(0);
        }
        order(&device, case);
        judge("a read", node.read(RAM, 800), |data| *data == memory(&device, 2, RAM, 800))
    });
}

#[test]
fn no_pair_of_faults_gives_wrong_data_from_an_old_monitor_or_in_a_written_block() {
    for number in [1, OLD_MONITOR] {
        sweep(&pairs(&singles(4, 4, &DELAYS_MS[1..3])), |case| {
            let (device, client) = scaled(number);
            let node = client.node(number).unwrap();
            let holds = |address, data: &[u8]| memory(&device, number, address, data.len()) == data;
            order(&device, case);
            if number == OLD_MONITOR {
                return judge("a read", node.read(0x1_7FFC, 10), |data| holds(0x1_7FFC, data));
            }
            let write = |at| judge("a write", node.write(at, &[7; 4]), |()| holds(at, &[7; 4]));
            [RAM, 0, RAM + 4, 0].into_iter().map(write).sum()
        });
    }
}

#[test]
fn no_pair_of_faults_gives_a_job_a_false_success() {
    let mut singles = singles(10, 11, &DELAYS_MS[1..2]);
    // The first replies are to words, which have a sweep of their own.
    // A request that is heard twice has its replies doubled too.
    singles.retain(|one| one.nth > 3 && one.fault != TargetRepeatReply);
    sweep(&pairs(&singles), |case| {
        let (device, client) = scaled(1);
        order(&device, case);
        let holds = |_: &()| memory(&device, 1, IMAGE_AT, 6) == pattern(6);
        let flashed = judge("flashing", flash(&client, &[1], &pattern(6), Start::No), holds)?;
        Ok(flashed + judge("verifying", verify(&client, 1, IMAGE_AT, &[9; 6]), |()| false)?)
    });
}

#[test]
fn no_pair_of_faults_has_a_job_write_a_stranger_or_skip_a_node() {
    sweep(&pairs(&singles(4, 4, &[25, 600_000])), |case| {
        let (device, client) = scaled(3);
        order(&device, case);
        let (image, options) = (binary(BLANK_FLASH, &pattern(6)), FlashOptions::default());
        let holds = |node| memory(&device, node, BLANK_FLASH, 6) == pattern(6);
        let job = client.flash(&[1, 2], &image, &options).unwrap();
        let count = judge("flashing", job.wait(WAIT), |()| holds(1) && holds(2))?;
        if holds(3) || holds(4) { Err("a stranger was written".into()) } else { Ok(count) }
    });
    sweep(&pairs(&singles(4, 4, &[25])), |case| {
        let (device, client) = scaled(3);
        while device.can().unwrap().read(4096, POLL).is_ok() {}
        order(&device, case);
        let (image, options) = (binary(BLANK_FLASH, &pattern(6)), FlashOptions::default());
        let job = client.flash(&[0], &image, &options).unwrap();
        let outcome = job.wait(WAIT);
        // A busy machine may not pass a node's replies on until the job has ended.
        let mut heard = Vec::new();
        while let Ok(frames) = device.can().unwrap().read(4096, POLL) {
            let of_node = |frame: &&benchbus::can::Frame| frame.id() & !0x1F8 == 0x606;
            heard.extend(frames.iter().filter(of_node).map(|frame| (frame.id() >> 3) as u8 & 63));
        }
        let last = heard.iter().rposition(|node| job.result().nodes >> node & 1 == 1);
        let holds = |node: &u8| memory(&device, *node, BLANK_FLASH, 6) == pattern(6);
        let before_verifying = &heard[..last.unwrap_or(0).saturating_sub(3)];
        judge("flashing all", outcome, |()| before_verifying.iter().all(holds))
    });
}
