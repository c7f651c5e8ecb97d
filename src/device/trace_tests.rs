//! Listings and replays of traces written out in literal bytes.

use super::kinds::dissector;
use super::listing::{self, *};
use crate::address::Options;
use crate::link::Link;
use crate::link::trace::tests::file;
use crate::link::trace::{Record, replay};
use crate::text::{hex, parse_hex};
use proptest::prelude::*;
use std::sync::Arc;
use std::time::Duration;

const KINDS: [&str; 5] = ["usb2can", "usb2x", "tng4", "slcan", "modbus"];

/// Each line is `>` or `<`, and then hex, or text after a quote.
fn trace(kind: &str, lines: &[&str]) -> Vec<u8> {
    let transfers = lines.iter().map(|line| match line.split_at(1) {
        (">", sent) => Record::Sent(bytes(sent)),
        (_, received) => Record::Received(bytes(received)),
    });
    file(kind, &Vec::from_iter([Record::Connected { has_baud: true }].into_iter().chain(transfers)))
}

fn bytes(text: &str) -> Vec<u8> {
    text.strip_prefix('\'').map_or_else(|| parse_hex(text).unwrap(), Vec::from)
}

/// The lines without their numbers, times and bytes.
fn meanings(kind: &str, lines: &[&str]) -> Vec<String> {
    let meaning = |line: &String| line[19..line.rfind(" [").unwrap()].to_owned();
    read_trace(&trace(kind, lines)).unwrap()[1..].iter().map(meaning).collect()
}

#[test]
fn usb2can_packets_are_named_across_reads() {
    let lines = [">0F12020603 0F2002", ">0009", "<FF7E0F4107042460", "<DEADBEEF 0F09020201 0F41"];
    let expected = [
        "> WRITE_REG BTR0 03",
        "> COMMAND TRANSMIT_CRITICAL_LIMIT 09",
        "< junk",
        "< READ_MESSAGE 123#DEADBEEF",
        "< ERROR CRITICAL_TRANSMIT 01",
        "< incomplete",
    ];
    assert_eq!(meanings("usb2can", &lines), expected);
}

#[test]
fn slcan_lines_are_named() {
    let lines = [">'S6\rT0B08188080107010000000000\r", "<'\r\x07t1231AA\rF0C\r"];
    let expected = [
        "> bit rate 500000 \"S6\"",
        "> transmit 0B081880#0107010000000000 (Oztek command 7: CONNECT)",
        "< done",
        "< refused",
        "< frame 123#AA",
        "< status flags 0C",
    ];
    assert_eq!(meanings("slcan", &lines), expected);
}

#[test]
fn usb2x_packets_and_loader_records_are_named() {
    let lines =
        [">02FFF0F100FEF003", "<06 0244F0F0F2F403 0244F0F0F2F503", ">06", ">'S9030000FC", "<06"];
    let expected = [
        "> firmware version 00",
        "< ACK",
        "< CAN data",
        "< damaged CAN data",
        "> ACK",
        "> S-record \"S9\"",
        "< loader status 06",
    ];
    assert_eq!(meanings("usb2x", &lines), expected);
}

#[test]
fn tng4_samples_are_found_after_half_a_packet() {
    let pair = "<AA0102030405060708F0F1F2 550102030405060708F0F1F2";
    let lines =
        ["<0708F0F1F2", pair, pair, ">A5 11 42FF0F 41 80", ">5A 08 53 92 9F00", "<FF92 1234"];
    let sample = "< sample 1,2,3,4,5,6,7,8 ports F0F1F2";
    let rest =
        ["> set port B FF:0F, DAC 1=128", "> set SPI line 1 9F00", "< SPI reply line 1 1234"];
    assert_eq!(meanings("tng4", &lines), [&["< junk"][..], &[sample; 4], &rest].concat());
}

#[test]
fn modbus_frames_are_named_past_noise_and_echoes() {
    let read = "01030001000415C9";
    let lines = [&format!(">{read}"), &format!("<{read}"), "<FF 018302C0F1"];
    let expected = [
        "> slave 1 read 4 registers from 1",
        "< echo of slave 1 read 4 registers from 1",
        "< junk",
        "< slave 1 exception 2",
    ];
    assert_eq!(meanings("modbus", &lines), expected);
}

#[test]
fn dates_allow_for_leap_years() {
    assert_eq!(listing::date(1_709_251_199_000_001), "2024-02-29 23:59:59.000001 UTC");
    assert_eq!(listing::date(4_107_542_400_000_000), "2100-03-01 00:00:00.000000 UTC");
}

struct Host(Arc<dyn Link>);

impl Host {
    fn new(kind: &str, trace: &[u8]) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, trace).unwrap();
        let options = Options::parse("replay_speed=0&replay_wait_ms=0").unwrap();
        let path = file.path().to_str().unwrap();
        Self(replay(path, kind, &options, dissector(kind)).unwrap()().unwrap())
    }

    /// Sends bytes, and returns all that the device has to say then, or why the link ended.
    fn exchange(&self, sent: &[u8]) -> String {
        let _ = self.0.write(sent, Duration::ZERO);
        let (mut heard, mut buffer) = (String::new(), [0; 5]);
        loop {
            match self.0.read(&mut buffer, Some(Duration::ZERO)) {
                Ok(0) => return heard,
                Ok(count) => heard += &hex(&buffer[..count]),
                Err(error) => return format!("{heard}{error}"),
            }
        }
    }

    #[track_caller]
    fn play(&self, script: &[(&str, &str)]) {
        for (sent, heard) in script {
            assert_eq!(self.exchange(&bytes(sent)), hex(&bytes(heard)), "after {sent}");
        }
    }
}

#[test]
fn a_reply_waits_for_the_last_byte_of_its_request_however_that_is_split() {
    let host =
        Host::new("usb2can", &trace("usb2can", &["<AA", ">0F02", ">00 0F0600", "<0F060101"]));
    host.play(&[("", "AA"), ("0F", ""), ("02000F", ""), ("06", ""), ("00", "0F060101")]);
}

#[test]
fn polls_may_be_left_out_added_and_moved() {
    let (sr, busy, idle) = ("0F100102", "0F10020220", "0F1002020C");
    let (frame, echo) = ("0F4003002460", "0F0000");
    let (ask, send) = (format!(">{sr}"), format!(">{frame}"));
    let lines = [
        &send,
        &ask,
        &format!("<{busy}"),
        &ask,
        &format!("<{idle}"),
        &send,
        ">0F0000",
        "<0F0000 0F600105",
    ];
    let trace = trace("usb2can", &lines);
    let more = [(sr, idle), (frame, ""), (echo, echo), (sr, busy), (sr, idle), (sr, idle)];
    Host::new("usb2can", &trace).play(&more);
    Host::new("usb2can", &trace).play(&[(frame, ""), (frame, "0F600105"), (sr, idle)]);
}

#[test]
fn an_answer_never_lands_inside_another_packet() {
    let host =
        Host::new("usb2can", &trace("usb2can", &["<0F4104 0124", ">0F0200", "<60AA 0F600105"]));
    host.play(&[("", "0F41040124"), ("0F0000", "60AA 0F0000"), ("0F0200", "0F600105")]);
}

#[test]
fn a_usb2x_tells_of_its_reset_once_however_often_it_is_asked() {
    let (ask, fresh) = ("02FFF0F100FEF003", "06 02F0F0F3015631F5FB03");
    let host = Host::new("usb2x", &trace("usb2x", &[&format!(">{ask}"), &format!("<{fresh}")]));
    host.play(&[(ask, fresh), (ask, "06 02F0F0F3005631F5FA03")]);
}

#[test]
fn news_from_a_poll_that_was_left_out_is_told_once() {
    let host = Host::new("slcan", &trace("slcan", &[">'F\r", "<'F08\r", ">'t1230\r", "<'z\r"]));
    host.play(&[("'t1230\r", "'z\r"), ("'F\r", "'F08\r"), ("'F\r", "'F00\r")]);
}

#[test]
fn a_poll_that_got_no_answer_gets_none_again() {
    let host = Host::new("usb2can", &trace("usb2can", &[">0F0000"]));
    host.play(&[("0F0000", ""), ("0F0000", "0F0000")]);
}

#[test]
fn an_answer_does_not_go_to_a_question_that_the_host_had_given_up() {
    let lines = [">0F0200 0F0600", ">0F0200 0F0600", "<0F060101"];
    let host = Host::new("usb2can", &trace("usb2can", &lines));
    host.play(&[("0F0200 0F0600", ""), ("0F0200 0F0600", "0F060101")]);
}

#[test]
fn an_unrecorded_usb2x_read_finds_nothing() {
    let host = Host::new("usb2x", &trace("usb2x", &[]));
    host.play(&[
        ("0234F0F0F1F403", "06 0244F0F0F2F403"),
        ("06 023CF0F0F1FC03", "06 024CF0F0F2FC03"),
    ]);
}

#[test]
fn a_divergence_names_the_record_and_both_messages() {
    let host = Host::new("usb2can", &trace("usb2can", &[">0F12", ">020600", "<0F120106"]));
    let expected = "the host left the trace at record 3: it sent WRITE_REG BTR0 01 [0F12020601] \
                    where the trace has WRITE_REG BTR0 00 [0F12020600]";
    assert!(host.exchange(&bytes("0F12020601")).starts_with(expected));
}

#[test]
fn what_was_received_is_read_before_the_end() {
    let host = Host::new("usb2can", &trace("usb2can", &["<0F600105", "<0F600106"]));
    let expected = "0F6001050F600106the trace has ended where it was cut off, and the host sent CONFIG_MODE [0F0200]";
    assert_eq!(host.exchange(&bytes("0F0200")), expected);
}

#[test]
fn an_overrun_of_the_port_comes_again_in_its_place() {
    use Record::*;
    let records = [Connected { has_baud: false }, Sent(vec![1]), Received(vec![2]), Overrun];
    let host = Host::new("tng4", &file("tng4", &records));
    assert!(!host.0.take_overrun() && !host.0.has_baud());
    host.play(&[("01", "02")]);
    assert!(host.0.take_overrun() && !host.0.take_overrun());
}

/// Bytes that are often part of some protocol.
fn likely_bytes() -> impl Strategy<Value = Vec<u8>> {
    let words = [
        "0F0000",
        "0F100102",
        "0F10020200",
        "0F41",
        "0F",
        "02",
        "03",
        "06",
        "10",
        "0234F0F0F1F403",
        "'F\r",
        "'V\r",
        "'F01\r",
        "'S1",
        "AA0000000000000000000000550000000000000000000000",
        "A5",
        "FF",
        "0110",
        "01030001000415C9",
    ];
    let word = prop_oneof![
        prop::sample::select(words.map(bytes).to_vec()),
        any::<u8>().prop_map(|byte| vec![byte])
    ];
    prop::collection::vec(word, 1..6).prop_map(|words| words.concat())
}

fn conversations() -> impl Strategy<Value = (&'static str, Vec<Record>)> {
    let record = prop_oneof![
        likely_bytes().prop_map(Record::Sent),
        likely_bytes().prop_map(Record::Received)
    ];
    let records = prop::collection::vec(record, 0..20)
        .prop_map(|records| [vec![Record::Connected { has_baud: true }], records].concat());
    (prop::sample::select(KINDS.to_vec()), records)
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_listing_shows_every_byte_once_and_no_control_character((kind, records) in conversations()) {
        let (mut shown, mut recorded) = <([String; 2], [String; 2])>::default();
        for line in &read_trace(&file(kind, &records))?[1..] {
            prop_assert!(!line.contains(char::is_control));
            shown[usize::from(&line[19..20] == "<")] += &line[line.rfind('[').unwrap() + 1..line.len() - 1];
        }
        for record in &records {
            match record {
                Record::Sent(bytes) => recorded[0] += &hex(bytes),
                Record::Received(bytes) => recorded[1] += &hex(bytes),
                _ => {}
            }
        }
        prop_assert_eq!(shown, recorded);
    }

    #[test]
    fn any_host_gets_a_replay_or_a_reason((kind, records) in conversations(), stray in likely_bytes(), at in 0..40usize) {
        let host = Host::new(kind, &file(kind, &records));
        for (number, record) in records.iter().enumerate() {
            let Record::Sent(bytes) = record else { continue };
            let heard = host.exchange(if number == at { &stray } else { bytes });
            let reason = heard.trim_start_matches(|digit: char| digit.is_ascii_hexdigit());
            prop_assert!(reason.is_empty() || reason.starts_with("the host left") || reason.starts_with("the trace has"));
        }
    }
}
