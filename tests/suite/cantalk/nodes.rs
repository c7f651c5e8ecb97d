//! Reading, writing and broadcasting on the simulated bench.

use super::*;
use benchbus::ErrorKind::{Argument, Cancelled, Closed, Refused, State, Timeout, Unsupported};
use benchbus::EventKind;
use benchbus::can::Filter;
use benchbus::cantalk::Request;
use benchbus::sim::Fault;

#[test]
fn block_reads_of_every_even_size_return_the_right_bytes() {
    let (device, client) = bench();
    for number in [1, 2] {
        let node = client.node(number).unwrap();
        for size in (2..=254).step_by(2) {
            let address = 0x100 + 2 * size as u32;
            let expected = memory(&device, number, address, size);
            assert_eq!(node.read_block(address, size).unwrap(), expected, "{size}");
        }
    }
}

#[test]
fn any_length_and_alignment_is_written_without_touching_its_neighbours() {
    let (device, client) = bench();
    for number in [1, 2, OLD_MONITOR] {
        let (node, mut expected) = (client.node(number).unwrap(), vec![0xEE; 620]);
        node.write(RAM, &expected).unwrap();
        for (offset, length) in
            [(1, 0), (1, 1), (4, 1), (7, 2), (2, 93), (3, 254), (6, 255), (9, 601)]
        {
            let data = &pattern(offset + length)[offset..];
            node.write(RAM + offset as u32, data).unwrap();
            expected[offset..][..length].copy_from_slice(data);
            assert_eq!(memory(&device, number, RAM, 620), expected, "{offset} {length}");
            assert_eq!(node.read(RAM + offset as u32, length).unwrap(), data);
            expected.reverse();
            client.node(number).unwrap().write(RAM, &expected).unwrap();
        }
    }
}

#[test]
fn the_nodes_refuse_what_their_memory_does_not_allow() {
    let (device, client) = bench();
    let node = client.node(1).unwrap();
    fails(node.read(0x13_FFF0, 32), Refused, "Read Memory at 0x140000");
    fails(node.write(0, &[1; 8]), Refused, "is there RAM");
    fails(node.write_flash_word(0, 1), Refused, "flash not empty");
    fails(node.erase_sector(PROTECTED), Refused, "flash protected");
    fails(node.start_program(BLANK_FLASH), Refused, "is there a program");
    fails(client.node(OLD_MONITOR).unwrap().read_block(0, 4), Refused, "monitor 1.7.2");
    node.erase_sector(0x4100).unwrap();
    node.write_flash_word(0x4002, 0x1234).unwrap();
    assert_eq!(memory(&device, 1, 0x4000, 6), bytes("FFFF3412FFFF"));
    assert_eq!(node.read(0, 15).unwrap(), b"CAN-TALK node 1");
}

#[test]
fn bad_arguments_are_refused_before_anything_is_sent() {
    let (device, client) = bench();
    let node = client.node(1).unwrap();
    fails(client.node(64), Argument, "no node 64");
    fails(node.read(0x100_0000, 0), Argument, "past 24 bits");
    fails(node.read(0xFF_FFFF, 2), Argument, "past 24 bits");
    fails(node.read(1, usize::MAX), Argument, "past 24 bits");
    fails(node.write(u32::MAX, &[1]), Argument, "past 24 bits");
    fails(node.erase_sector(0x100_0000), Argument, "past 24 bits");
    fails(node.start_program(0x100_0000), Argument, "past 24 bits");
    fails(client.broadcast(Request::EraseSector(0x100_0000)), Argument, "past 24 bits");
    fails(node.read_word(1), Argument, "odd");
    fails(node.read_block(0, 256), Argument, "2 to 254, not 256");
    fails(node.write_block(RAM, &[]), Argument, "not 0");
    fails(node.download(BLANK_FLASH, &[1, 2, 3]), Argument, "even number");
    let mut timeouts = Timeouts::default();
    timeouts.quiet = Some(Duration::MAX);
    fails(client.set_timeouts(timeouts), Argument, "an hour");
    assert_eq!(device.counter(benchbus::Counter::Sent), 0);
    device.can().unwrap().stop().unwrap();
    fails(node.read(0, 4), State, "start");
    fails(open("tng4:sim").cantalk(), Unsupported, "no CAN");
}

#[test]
fn a_node_that_does_not_answer_is_named() {
    let (_device, client) = bench();
    impatient(&client);
    fails(client.node(9).unwrap().read(0, 16), Timeout, "node 9 does not answer");
}

#[test]
fn a_node_is_named_even_if_nothing_acknowledges_its_frames() {
    let (device, client) = bench();
    impatient(&client);
    device.sim_fault(Fault::BusJam, 1).unwrap();
    fails(client.node(9).unwrap().reset(), Timeout, "node 9");
}

#[test]
fn reads_outlast_lost_late_and_doubled_replies() {
    use Fault::{TargetLateReply, TargetLoseReply, TargetLoseRequest, TargetRepeatReply};
    let faults = [TargetLoseReply, TargetLateReply, TargetRepeatReply, TargetLoseRequest];
    std::thread::scope(|scope| {
        for (fault, number) in faults.into_iter().flat_map(|f| [(f, 1), (f, OLD_MONITOR)]) {
            scope.spawn(move || {
                let (device, client) = bench();
                let mut timeouts = Timeouts::default();
                timeouts.reply = Some(Duration::from_secs(1));
                client.set_timeouts(timeouts).unwrap();
                device.sim_fault(fault, 2).unwrap();
                let read = client.node(number).unwrap().read(0x100, 300);
                assert_eq!(read, Ok(memory(&device, number, 0x100, 300)), "{fault:?}");
            });
        }
    });
}

#[test]
fn a_scan_finds_the_nodes_that_a_broadcast_misses() {
    let (device, client) = bench();
    let mut timeouts = Timeouts::default();
    timeouts.quiet = Some(Duration::from_millis(700));
    client.set_timeouts(timeouts).unwrap();
    client.node(3).unwrap().set_broadcast(false).unwrap();
    assert_eq!(client.scan().unwrap(), [1, 2, 3, 4]);
    let answers = client.broadcast(Request::WriteBlock(RAM, &pattern(20))).unwrap();
    let results: Vec<_> = answers.iter().map(|a| (a.node, a.result.is_ok())).collect();
    assert_eq!(results, [(1, true), (2, true), (OLD_MONITOR, false)]);
    assert_eq!([2, 3].map(|node| memory(&device, node, RAM, 20)), [pattern(20), vec![0; 20]]);
    assert_eq!(client.broadcast(Request::SetBroadcast(true)).unwrap().len(), 4);
}

#[test]
fn threads_share_the_bus_and_the_application_keeps_its_frames() {
    let (device, client) = bench();
    let can = device.can().unwrap();
    can.set_filters(&[Filter::new(0x7E8, 0x7FF, false).unwrap()]).unwrap();
    while can.read(4096, POLL).is_ok() {}
    std::thread::scope(|scope| {
        for (thread, number) in [1, 1, 2, 3, OLD_MONITOR].into_iter().enumerate() {
            let (node, address) = (client.node(number).unwrap(), RAM + 0x1000 * thread as u32);
            scope.spawn(move || {
                for round in 0..8 {
                    let data = &pattern(200 + thread + round)[thread + round..];
                    node.write(address, data).unwrap();
                    assert_eq!(node.read(address, data.len()).unwrap(), data);
                }
            });
        }
        for count in 0..100 {
            can.write(&[frame(&format!("7E0#{count:02X}"))], WAIT).unwrap();
            assert_eq!(shown(&read_frames(can, 1)), [format!("7E8#{count:02X}")]);
        }
    });
}

#[test]
fn a_silent_node_holds_up_no_other_and_its_wait_ends_on_request() {
    for ending in [Cancelled, Closed] {
        let (device, client) = bench();
        let silent = client.node(9).unwrap();
        let waiting = std::thread::spawn(move || silent.reset());
        until(|| device.counter(benchbus::Counter::Sent) > 0);
        client.node(1).unwrap().read_word(0).unwrap();
        assert!(!waiting.is_finished());
        until(|| {
            if ending == Closed {
                device.close().unwrap()
            } else {
                device.interrupt()
            }
            waiting.is_finished()
        });
        fails(waiting.join().unwrap(), ending, "");
    }
}

#[test]
fn calls_and_messages_carry_on_after_a_reconnect() {
    let (device, client) = started(open("usb2can:sim?reconnect=1"));
    let node = client.node(1).unwrap();
    device.sim_fault(Fault::Unplug, 1).unwrap();
    event(&device, EventKind::Disconnected);
    fails(node.read_word(0), benchbus::ErrorKind::Disconnected, "");
    device.sim_fault(Fault::Unplug, 0).unwrap();
    event(&device, EventKind::Reconnected);
    node.start_program(0).unwrap();
    let message = client.read_messages(1, WAIT).unwrap().remove(0);
    assert_eq!((message.node, &message.data[..], message.after_loss), (1, &b"running"[..], true));
}
