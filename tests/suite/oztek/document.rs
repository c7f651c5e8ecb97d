//! The wire bytes of Oztek's document, against a board that the test plays.

use super::{SECTOR_A, binary};
use crate::support::peer::Peer;
use crate::support::{POLL, WAIT, bytes, fails, frame, open, private_bus, read_frames};
use benchbus::internal::hex;
use benchbus::oztek::{Memory, Options, Oztek};
use benchbus::{Device, ErrorKind, Result};
use std::io::Read;
use std::time::Duration;

type Script<'a> = &'a [(&'a str, &'a str)];

const FIRST: [u8; 6] = [1, 2, 3, 4, 5, 6];
const SECOND: [u8; 6] = [7, 8, 9, 10, 11, 12];
const CONNECT: (&str, &str) = ("01 01 01 00 00 00 00 00", "FF 00 01 03 02 00 EF 00");

/// Plays a board on `ids` while the host makes `calls`. Replies are separated by commas.
fn on_can<T: Send>(ids: [&str; 2], script: Script, calls: impl FnOnce(&Device) -> T + Send) -> T {
    let bus = format!("usb2can:{}", private_bus());
    let (host, board) = (open(&bus), open(&bus));
    let can = board.can().unwrap();
    can.start(250_000).unwrap();
    let framed = |id, data| frame(&format!("{id}#{}", hex(&bytes(data))));
    std::thread::scope(|scope| {
        let host = scope.spawn(|| calls(&host));
        let mut connect = None;
        for (command, replies) in script {
            // CONNECT is repeated until its reply arrives.
            let mut sent = std::iter::repeat_with(|| read_frames(can, 1)[0].to_string());
            let sent = sent.find(|sent| Some(sent) != connect.as_ref()).unwrap();
            assert_eq!(sent, framed(ids[0], command).to_string());
            connect = command.starts_with("01").then_some(sent);
            for reply in replies.split_terminator(',') {
                can.write(&[framed(ids[1], reply)], WAIT).unwrap();
            }
        }
        let result = host.join().unwrap();
        let rest = can.read(64, POLL).unwrap_or_default();
        assert!(rest.iter().all(|frame| Some(frame.to_string()) == connect), "{rest:?}");
        result
    })
}

fn with_board<T: Send>(script: Script, calls: impl FnOnce(Oztek) -> Result<T> + Send) -> Result<T> {
    on_can(["0B081880"; 2], script, |device| calls(device.oztek()?))
}

#[test]
fn flash_example_passes_byte_for_byte() {
    let script = [
        CONNECT,
        ("02 02 00 01 00 00 00 00", "FF 00 02 00 00 00 00 00"),
        ("13 03 02 12 34 00 00 00", "FF 00 03 01 00 00 00 02"),
        ("02 04 00 00 00 00 00 00", "FF 00 04 00 00 00 00 00"),
        ("10 05 00 00 00 FF 00 00", "FF 00 05 00 00 00 00 00"),
        ("02 06 00 00 00 33 80 00", "FF 00 06 00 00 00 00 00"),
        ("23 07 01 02 03 04 05 06", "FF 00 07 00 00 33 80 03"),
        ("23 08 07 08 09 0A 0B 0C", "FF 00 08 00 00 33 80 06"),
        ("0E 09 00 00 00 0C 54 32", "FF 00 09 00 54 32 00 00"),
        ("02 0A 00 00 00 3E 90 00", "FF 00 0A 00 00 00 00 00"),
        // The document misprints this command as 22.
        ("23 0B 01 02 03 04 05 06", "FF 00 0B 00 00 3E 90 03"),
        ("03 0C 02 01 02 00 00 00", "FF 00 0C 00 00 3E 90 04"),
        ("0E 0D 00 00 00 08 68 33", "FF 00 0D 00 68 33 00 00"),
        ("0E 0E 00 00 00 00 35 79", "FF 00 0E 00 35 79 00 00"),
        ("07 0F 01 00 01 00 00 00", "FF 00 0F 00 00 00 00 00"),
    ];
    let (found, next) = with_board(&script, |oztek| {
        let found = oztek.connect(WAIT)?;
        Ok((found, example(&oztek, Memory::Flash, 0x1234, 0xFF, [0x33_8000, 0x3E_9000], 0x3579)?))
    })
    .unwrap();
    assert_eq!((found.major, found.minor, found.part_id, found.part), (3, 2, 0xEF, Some(28335)));
    assert_eq!(next, [0x33_8003, 0x33_8006, 0x3E_9003, 0x3E_9004]);
}

#[test]
fn eeprom_example_passes_byte_for_byte() {
    let script = [
        CONNECT,
        ("02 02 00 01 00 00 00 00", "FF 00 02 00 00 00 00 00"),
        ("13 03 02 CD AB 00 00 00", "FF 00 03 01 00 00 00 01"),
        ("02 04 00 02 00 00 00 00", "FF 00 04 00 00 00 00 00"),
        ("10 05 00 00 00 00 00 00", "FF 00 05 00 00 00 00 00"),
        ("02 06 00 02 00 00 00 00", "FF 00 06 00 00 00 00 00"),
        ("23 07 01 02 03 04 05 06", "FF 00 07 02 00 00 00 06"),
        ("23 08 07 08 09 0A 0B 0C", "FF 00 08 02 00 00 00 0C"),
        ("0E 09 00 00 00 0C 54 32", "FF 00 09 02 54 32 00 00"),
        ("02 0A 00 02 00 00 02 00", "FF 00 0A 00 00 00 00 00"),
        ("23 0B 01 02 03 04 05 06", "FF 00 0B 02 02 00 00 06"),
        ("03 0C 02 01 02 00 00 00", "FF 00 0C 02 02 00 00 08"),
        ("0E 0D 00 00 00 08 68 33", "FF 00 0D 02 68 33 00 00"),
        ("0E 0E 00 00 00 00 24 68", "FF 00 0E 02 24 68 00 00"),
        ("07 0F 01 00 01 00 00 00", "FF 00 0F 00 00 00 00 00"),
    ];
    let next = with_board(&script, |oztek| {
        let mut options = Options::default();
        options.allow_bootloader = true;
        oztek.configure(&options)?;
        oztek.connect(WAIT)?;
        example(&oztek, Memory::BootEeprom, 0xCDAB, 0, [0, 0x200], 0x2468)
    });
    assert_eq!(next.unwrap()[..2], [6, 12]);
}

/// The steps that both examples share. Returns the address after each download.
fn example(
    oztek: &Oztek,
    memory: Memory,
    password: u16,
    sectors: u32,
    at: [u32; 2],
    crc: u16,
) -> Result<Vec<u32>> {
    oztek.set_mta(Memory::Registers, 0)?;
    oztek.unlock(password)?;
    oztek.set_mta(memory, 0)?;
    oztek.clear_memory(sectors)?;
    oztek.set_mta(memory, at[0])?;
    let mut next = vec![oztek.download_6(FIRST)?, oztek.download_6(SECOND)?];
    oztek.build_checksum(12, 0x5432)?;
    oztek.set_mta(memory, at[1])?;
    next.extend([oztek.download_6(FIRST)?, oztek.download(&[1, 2])?]);
    oztek.build_checksum(8, 0x6833)?;
    oztek.build_checksum(0, crc)?;
    oztek.disconnect().map(|()| next)
}

#[test]
fn job_follows_the_example_past_stale_and_busy_replies() {
    let script = [
        CONNECT,
        ("02 02 00 01 00 00 00 00", "FF 00 01 03 02 00 EF 00, FF 00 02 00 00 00 00 00"),
        ("13 03 02 12 34 00 00 00", "FF 35 02 00 00 00 00 00, FF 00 03 01 00 00 00 02"),
        ("02 04 00 00 00 00 00 00", "02 7F 04 00 00 00 00 00, FF 00 04 00 00 00 00 00"),
        ("10 05 00 00 00 01 00 00", "FF 10 05 00 00 00 00 00, FF 00 05 00 00 00 00 00"),
        ("02 06 00 00 00 33 80 00", "FF 00 06 00 00 00 00 00"),
        ("23 07 01 02 03 04 05 06", "FF 00 07 00 00 33 80 03"),
        ("03 08 02 01 02 00 00 00", "FF 00 08 00 00 33 80 04"),
        ("0E 09 00 00 00 08 68 33", "FF 00 09 00 68 33 00 00"),
        ("0E 0A 00 00 00 00 68 33", "FF 00 0A 00 68 33 00 00"),
        ("07 0B 01 00 01 00 00 00", "FF 00 0B 00 00 00 00 00"),
    ];
    let image = binary(SECTOR_A, &[1, 2, 3, 4, 5, 6, 1, 2]);
    with_board(&script, |oztek| oztek.flash(&image, &Options::default())?.wait(WAIT)).unwrap();
}

#[test]
fn refused_password_is_tried_the_other_way_round_and_a_second_failure_ends_the_job() {
    let script = [
        CONNECT,
        ("02 02 00 01 00 00 00 00", "FF 00 02 00 00 00 00 00"),
        ("13 03 02 98 76 00 00 00", "FF 33 03 00 00 00 00 00"),
        ("02 04 00 01 00 00 00 00", "FF 00 04 00 00 00 00 00"),
        ("13 05 02 76 98 00 00 00", "FF 00 05 01 00 00 00 02"),
        ("02 06 00 03 00 00 00 05", "FF 36 06 00 00 00 00 00"),
        ("01 07 01 00 00 00 00 00", "FF 00 07 03 02 00 EF 00"),
        ("02 08 00 01 00 00 00 00", "FF 00 08 00 00 00 00 00"),
        ("13 09 02 98 76 00 00 00", "FF 00 09 01 00 00 00 02"),
        ("02 0A 00 03 00 00 00 05", "FF 36 0A 00 00 00 00 00"),
    ];
    let mut options = Options::default();
    options.memory = Memory::DataEeprom;
    let result = with_board(&script, |oztek| oztek.flash(&binary(0, &FIRST), &options)?.wait(WAIT));
    assert_eq!(fails(result, ErrorKind::Refused, "nothing was erased").device_code(), Some(0x36));
}

#[test]
fn password_that_is_acknowledged_and_unlocks_nothing_is_tried_the_other_way_round() {
    let script = [
        CONNECT,
        ("02 02 00 01 00 00 00 00", "FF 00 02 00 00 00 00 00"),
        ("13 03 02 98 76 00 00 00", "FF 00 03 01 00 00 00 02"),
        ("02 04 00 03 00 00 00 07", "FF 00 04 00 00 00 00 00"),
        ("10 05 00 00 00 00 00 00", "FF 35 05 00 00 00 00 00"),
        ("01 06 01 00 00 00 00 00", "FF 00 06 03 02 00 EF 00"),
        ("02 07 00 01 00 00 00 00", "FF 00 07 00 00 00 00 00"),
        ("13 08 02 76 98 00 00 00", "FF 00 08 01 00 00 00 02"),
        ("02 09 00 03 00 00 00 07", "FF 00 09 00 00 00 00 00"),
        ("10 0A 00 00 00 00 00 00", "FF 00 0A 00 00 00 00 00"),
        ("02 0B 00 03 00 00 00 00", "FF 00 0B 00 00 00 00 00"),
        ("23 0C 01 02 03 04 05 06", "FF 00 0C 03 00 00 00 06"),
        ("03 0D 02 01 02 00 00 00", "FF 00 0D 03 00 00 00 08"),
        ("0E 0E 00 00 00 08 68 33", "FF 00 0E 03 68 33 00 00"),
        ("0E 0F 00 00 00 00 68 33", "FF 00 0F 03 68 33 00 00"),
    ];
    let (image, mut options) = (binary(0, &[1, 2, 3, 4, 5, 6, 1, 2]), Options::default());
    (options.memory, options.no_start) = (Memory::DataEeprom, true);
    with_board(&script, |oztek| oztek.flash(&image, &options)?.wait(WAIT)).unwrap();
}

#[test]
fn part_id_may_come_low_byte_first_and_the_erase_may_want_an_address_in_flash() {
    let script = [
        (CONNECT.0, "FF 00 01 03 02 EF 00 00"),
        ("02 02 00 01 00 00 00 00", "FF 00 02 00 00 00 00 00"),
        ("13 03 02 12 34 00 00 00", "FF 00 03 01 00 00 00 02"),
        ("02 04 00 00 00 00 00 00", "FF 32 04 00 00 00 00 00"),
        ("02 05 00 00 00 33 80 03", "FF 00 05 00 00 00 00 00"),
        ("10 06 00 00 00 01 00 00", "FF 00 06 00 00 00 00 00"),
        ("02 07 00 00 00 33 80 00", "FF 00 07 00 00 00 00 00"),
        ("23 08 01 02 03 04 05 06", "FF 00 08 00 00 33 80 03"),
        ("03 09 02 01 02 00 00 00", "FF 00 09 00 00 33 80 04"),
        ("0E 0A 00 00 00 08 68 33", "FF 00 0A 00 68 33 00 00"),
        ("0E 0B 00 00 00 00 68 33", "FF 00 0B 00 68 33 00 00"),
        ("07 0C 01 00 01 00 00 00", "FF 00 0C 00 00 00 00 00"),
    ];
    let image = binary(SECTOR_A, &[1, 2, 3, 4, 5, 6, 1, 2]);
    with_board(&script, |oztek| oztek.flash(&image, &Options::default())?.wait(WAIT)).unwrap();
}

#[test]
fn acknowledgement_with_another_crc_is_no_success() {
    let script = [("0E 01 00 00 00 00 35 79", "FF 00 01 00 35 78 00 00")];
    let result = with_board(&script, |oztek| oztek.build_checksum(0, 0x3579));
    fails(result, ErrorKind::Verify, "CRC is 3578, expected 3579");
}

#[test]
fn rate_change_uses_the_callers_ids_and_moves_the_adapter() {
    let script = [CONNECT, ("21 02 00 81 00 01 00 00", "")];
    let bitrate = on_can(["00001234", "00005678"], &script, |device| {
        let (oztek, mut options) = (device.oztek()?, Options::default());
        (options.command_id, options.reply_id) = (0x1234, 0x5678);
        oztek.configure(&options)?;
        oztek.connect(WAIT)?;
        oztek.action_service(500_000)?;
        device.can()?.status().map(|status| status.bitrate)
    });
    assert_eq!(bitrate, Ok(500_000));
}

const POLL_REPLY: &str = "02 03 0001 0004 15FA";
const WRITTEN: &str = "02 10 0005 0004 D1F8";

#[test]
fn modbus_registers_hold_the_earlier_byte_in_the_low_half() {
    let (device, mut board) = Peer::open("modbus", "", |_| ());
    let oztek = device.oztek().unwrap();
    let script = [
        ("02 10 0005 0004 08 0102 0000 3300 0080 159F", WRITTEN),
        (POLL_REPLY, "02 03 08 00FF 0000 0000 0000 959C"),
        (POLL_REPLY, "02 03 08 10FF 0001 0000 0000 A950"),
        (POLL_REPLY, "02 83 06 3132"),
        (POLL_REPLY, "02 03 08 00FF 0001 0000 0000 A85C"),
        (
            "02 10 0005 0009 12 0230 0008 3300 0080 3368 0201 0403 0605 0201 F8DE",
            "02 10 0005 0009 103D",
        ),
        (POLL_REPLY, "02 03 08 00FF 0002 3368 0000 62C4"),
        ("02 10 0005 0004 08 0313 1202 0034 0000 A0DF", "02 90 02 3DC1"),
    ];
    let result = board.during(&script, || {
        oztek.set_mta(Memory::Flash, SECTOR_A)?;
        oztek.program_srecord(Memory::Flash, SECTOR_A, &[1, 2, 3, 4, 5, 6, 1, 2])?;
        oztek.unlock(0x1234)
    });
    fails(result, ErrorKind::Protocol, "illegal data address");
}

const MODBUS_CONNECT: [&str; 2] =
    ["02 10 0005 0004 08 0101 0001 0000 0000 15BB", "02 10 0005 0004 08 0201 0001 0000 0000 55AE"];

/// Takes requests up to the next poll, and asserts that each is `connect`, which may be repeated.
fn until_polled(board: &mut Peer, connect: &str) {
    let mut head = [0; 2];
    while board.0.peek(&mut head).unwrap() < 2 || head[1] != 3 {
        board.expect(connect);
    }
    board.expect(POLL_REPLY);
}

#[test]
fn reply_that_an_earlier_program_left_in_the_registers_is_not_the_boards_identity() {
    // A CRC that reads as the id of a 2808, and a refusal.
    for stale in ["02 03 08 00FF 0001 3C12 0000 0409", "02 03 08 7FFF 0001 0000 0000 EF38"] {
        let (device, mut board) = Peer::open("modbus", "", |_| ());
        std::thread::scope(|scope| {
            let host = scope.spawn(|| device.oztek()?.connect(WAIT));
            for (connect, reply) in
                MODBUS_CONNECT.into_iter().zip([stale, "02 03 08 00FF 0302 0002 00EF 0C23"])
            {
                board.play(&[(connect, WRITTEN)]);
                until_polled(&mut board, connect);
                board.send(reply);
            }
            assert_eq!(host.join().unwrap().unwrap().part, Some(28335));
        });
    }
}

fn patient_for_a_second(device: &Device) -> Oztek {
    let (oztek, mut options) = (device.oztek().unwrap(), Options::default());
    options.timeout = Some(Duration::from_secs(1));
    oztek.configure(&options).map(|()| oztek).unwrap()
}

/// Answers old CONNECTs for longer than all tries of the next request would last. Returns false if
/// this machine was too busy to keep the pauses well within the host's timeout.
fn work_off_backlog(mut answer: impl FnMut()) -> bool {
    (0..80).all(|_| {
        let began = std::time::Instant::now();
        answer();
        std::thread::sleep(Duration::from_millis(50));
        began.elapsed() < Duration::from_millis(400)
    })
}

#[test]
fn slow_board_may_first_answer_the_connects_that_piled_up_on_can() {
    crate::support::until(|| {
        let bus = format!("usb2can:{}", private_bus());
        let (host, board) = (open(&bus), open(&bus));
        let (oztek, can) = (patient_for_a_second(&host), board.can().unwrap());
        can.start(250_000).unwrap();
        let answer =
            |reply: &str| assert!(can.write(&[frame(&format!("0B081880#{reply}"))], WAIT).is_ok());
        std::thread::scope(|scope| {
            let call =
                scope.spawn(|| oztek.connect(WAIT).and_then(|_| oztek.set_mta(Memory::Flash, 0)));
            while read_frames(can, 1)[0].data()[0] == 0x01 {
                answer("FF0001030200EF00");
            }
            if !work_off_backlog(|| answer("FF0001030200EF00")) {
                host.close().unwrap();
                return false;
            }
            answer("FF00020000000000");
            call.join().unwrap().unwrap();
            true
        })
    });
}

#[test]
fn slow_board_may_first_answer_the_connects_that_piled_up_on_modbus() {
    crate::support::until(|| {
        let (device, mut board) = Peer::open("modbus", "", |_| ());
        let oztek = patient_for_a_second(&device);
        std::thread::scope(|scope| {
            let host = scope.spawn(|| oztek.connect(WAIT));
            board.play(&[(MODBUS_CONNECT[0], WRITTEN)]);
            until_polled(&mut board, MODBUS_CONNECT[0]);
            if !work_off_backlog(|| board.send(WRITTEN)) {
                device.close().unwrap();
                return false;
            }
            board.send("02 03 08 00FF 0301 0002 00EF 4823");
            assert_eq!(host.join().unwrap().unwrap().part, Some(28335));
            device.close().unwrap();
            assert_eq!(board.rest(), "", "nothing was added to the pile");
            true
        })
    });
}

#[test]
fn nothing_is_written_to_an_application_that_may_have_started() {
    for answer in ["", "02 83 02 30F1"] {
        let (device, mut board) = Peer::open("modbus", "", |_| ());
        let script =
            [("02 10 0005 0004 08 0107 0001 0001 0000 227B", WRITTEN), (POLL_REPLY, answer)];
        board.during(&script, || device.oztek()?.disconnect()).unwrap();
        device.close().unwrap();
        assert_eq!(board.rest(), "");
    }
}

#[test]
fn application_that_answers_instead_is_named_in_the_error() {
    let (device, mut board) = Peer::open("modbus", "", |_| ());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while board.0.read_exact(&mut [0; 17]).is_ok() {
                let _ = std::io::Write::write_all(&mut board.0, &bytes("02 90 02 3DC1"));
            }
        });
        let connect = || device.oztek()?.connect(Some(Duration::from_millis(200)));
        crate::support::until(|| {
            connect().unwrap_err().to_string().contains("perhaps its application")
        });
        device.close().unwrap();
    });
}
