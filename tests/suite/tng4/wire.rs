//! Bytes worked out from the vendor's document.

use super::take;
use crate::support::peer::Peer;
use crate::support::{POLL, bytes, event, fails};
use benchbus::tng4::{Outputs, Port, SpiConfig};
use benchbus::{Counter, Device, ErrorKind, EventKind};
use std::io::Write;
use std::net::TcpListener;

pub const PLAIN: &str = "AA 0102030405060708 0B0C0D 55 1112131415161718 1B1C1D ";
const EXTENDED: &str =
    "AA A1A2A3A4A5A6A7A8 BDCDDD EDE0E1E2E3 55 1112131415161718 1B1C1D 2122232425 ";

pub fn streaming(pair: &str, options: &str) -> (Device, Peer) {
    let options = format!("?silence_ms=600000{options}");
    Peer::open("tng4", &options, |peer| peer.send(&pair.repeat(4)))
}

#[test]
fn opening_reading_and_closing_send_nothing() {
    let (device, mut peer) = streaming(PLAIN, "");
    let samples = take(device.tng4().unwrap(), 6);
    assert_eq!((samples[1].analog, samples[1].ports), ([1, 2, 3, 4, 5, 6, 7, 8], [11, 12, 13]));
    assert_eq!((samples[1].extended, samples[1].sequence), (None, 1));
    assert!(!samples.iter().any(|sample| sample.after_loss));
    assert!(samples.windows(2).all(|pair| pair[1].timestamp_us - pair[0].timestamp_us == 6250));
    assert!(device.describe().unwrap().contains(&("packets", "plain, 12 bytes".into())));
    device.close().unwrap();
    assert_eq!(peer.rest(), "");
}

#[test]
fn the_spi_example_of_the_document_passes_byte_for_byte() {
    let (device, mut peer) = streaming(EXTENDED, "");
    let tng4 = device.tng4().unwrap();
    let script = [("A5 08 53 92 12 34", "AA A1A2A3A4A5A6A7A8 BDCDDD EDE0E1E2E3 FF 92 56 78")];
    assert_eq!(peer.during(&script, || tng4.spi_transfer(1, &[0x12, 0x34])), Ok(bytes("5678")));
    let sample = take(tng4, 8)[7];
    assert_eq!(sample.analog[..], bytes("A1A2A3A4A5A6A7A8"));
    assert_eq!(sample.ports, [0xBD, 0xCD, 0xDD]);
    assert_eq!(sample.extended, Some([0xED, 0xE0, 0xE1, 0xE2, 0xE3]));
}

#[test]
fn outputs_go_in_the_order_b_c_d_a_behind_alternating_separators() {
    let (device, mut peer) = streaming(PLAIN, "");
    let tng4 = device.tng4().unwrap();
    tng4.set_dac(1, 0x80).unwrap();
    peer.expect("A5 10 41 80");
    tng4.set_port(Port::D, 0xF0, 0x05).unwrap();
    peer.expect("5A 04 44 F0 05");
    tng4.set_outputs(Outputs::new().dac(4, 0x44).unwrap().dac(2, 0x22).unwrap()).unwrap();
    peer.expect("A5 A0 41 22 44");
    let ports = Outputs::new().port(Port::D, 5, 6).port(Port::C, 3, 4).port(Port::B, 1, 2);
    let all = (1..=4).fold(ports, |all, channel| all.dac(channel, 0x10 + channel as u8).unwrap());
    tng4.set_outputs(all).unwrap();
    device.close().unwrap();
    assert_eq!(peer.rest(), "5AF74201024303044405064111121314");
}

#[test]
fn spi_settings_lines_and_lengths_have_their_bits() {
    let (device, mut peer) = streaming(PLAIN, "");
    let tng4 = device.tng4().unwrap();
    tng4.spi_configure(SpiConfig::default()).unwrap();
    peer.expect("A5 08 53 48 00");
    let mut config = SpiConfig::new(62_500).unwrap();
    (config.idle_high, config.leading_edge) = (true, true);
    tng4.spi_configure(config).unwrap();
    peer.expect("5A 08 53 1A 00");
    let mut config = SpiConfig::new(250_000).unwrap();
    config.sample_middle = true;
    tng4.spi_configure(config).unwrap();
    peer.expect("A5 08 53 C9 00");
    tng4.spi_write(0, &[9]).unwrap();
    peer.expect("5A 08 53 01 09");
    tng4.spi_write(7, &[9; 6]).unwrap();
    peer.expect("A5 08 53 76 090909090909");
    tng4.spi_write(2, &[9; 7]).unwrap();
    peer.expect("5A 08 53 27 07 09090909090909");
    let request = format!("A5 08 53 C7 1F {}", "09".repeat(31));
    let reply = format!("FF C7 1F {} {PLAIN}", "AA".repeat(31));
    let read = peer.during(&[(&request, &reply)], || tng4.spi_transfer(4, &[9; 31]));
    assert_eq!(read, Ok(vec![0xAA; 31]));
}

#[test]
fn what_the_document_forbids_is_refused_before_anything_is_sent() {
    let (device, mut peer) = streaming(PLAIN, "");
    let tng4 = device.tng4().unwrap();
    for channel in [0, 5, u32::MAX] {
        fails(tng4.set_dac(channel, 0), ErrorKind::Argument, "1 to 4");
    }
    fails(tng4.set_outputs(Outputs::new()), ErrorKind::Argument, "no output");
    fails(tng4.spi_write(8, &[0]), ErrorKind::Argument, "0 to 7");
    for length in [0, 32, 257] {
        fails(tng4.spi_write(0, &vec![0; length]), ErrorKind::Argument, "1 to 31");
        fails(tng4.spi_transfer(0, &vec![0; length]), ErrorKind::Argument, "1 to 31");
    }
    fails(SpiConfig::new(500_000), ErrorKind::Argument, "62500");
    device.close().unwrap();
    assert_eq!(peer.rest(), "");
}

#[test]
fn a_dropped_byte_is_counted_marked_and_reported() {
    let (device, mut peer) = streaming(PLAIN, "");
    peer.send(&format!("AA 01020304060708 0B0C0D 55 1112131415161718 1B1C1D {}", PLAIN.repeat(4)));
    let samples = take(device.tng4().unwrap(), 9);
    let numbers = samples.iter().map(|sample| (sample.sequence, sample.after_loss));
    assert_eq!(Vec::from_iter(numbers)[6..], [(6, false), (9, true), (10, false)]);
    assert_eq!(event(&device, EventKind::Corrupt).count, 2);
    assert_eq!((device.counter(Counter::Lost), device.counter(Counter::JunkBytes)), (2, 23));
}

#[test]
fn a_port_that_carries_something_else_or_nothing_has_no_stream() {
    let text = "$GPGGA,,,,,,0,00,,,M,,M,,*66 UUUU\r\n".repeat(200);
    for (carried, kind) in [(text.as_str(), ErrorKind::Protocol), ("", ErrorKind::Timeout)] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = format!("tng4:tcp:{}?timeout_ms=500", listener.local_addr().unwrap());
        let opening = std::thread::spawn(move || benchbus::open(&address));
        let mut peer = Peer(listener.accept().unwrap().0);
        peer.0.write_all(carried.as_bytes()).unwrap();
        fails(opening.join().unwrap(), kind, "no TNG-4 stream was found");
        assert_eq!(peer.rest(), "");
    }
}

#[test]
fn samples_that_came_before_an_unplug_can_still_be_read() {
    let (device, peer) = streaming(PLAIN, "");
    drop(peer);
    event(&device, EventKind::Disconnected);
    let tng4 = device.tng4().unwrap();
    take(tng4, 6);
    fails(tng4.read(1, POLL), ErrorKind::Disconnected, "disconnected");
    fails(tng4.latest(), ErrorKind::Disconnected, "disconnected");
    fails(tng4.set_dac(1, 1), ErrorKind::Disconnected, "disconnected");
}

#[test]
fn closing_says_so_if_the_link_was_lost_with_outputs_on_their_way() {
    // At this rate the packet needs seven seconds to leave.
    let (device, peer) = streaming(PLAIN, "&baud=50");
    device.tng4().unwrap().spi_write(0, &[0; 31]).unwrap();
    drop(peer);
    assert_eq!(event(&device, EventKind::NotSent).count, 1);
    fails(device.close(), ErrorKind::NotSent, "on their way");
}

#[test]
fn the_spi_setting_is_sent_again_after_silence_which_may_have_been_a_power_cut() {
    let (device, mut peer) =
        Peer::open("tng4", "?silence_ms=500", |peer| peer.send(&PLAIN.repeat(4)));
    let tng4 = device.tng4().unwrap();
    tng4.spi_configure(SpiConfig::new(62_500).unwrap()).unwrap();
    peer.expect("A5 08 53 4A 00");
    event(&device, EventKind::Silent);
    peer.send(&PLAIN.repeat(4));
    event(&device, EventKind::Resumed);
    tng4.spi_write(0, &[9]).unwrap();
    peer.expect("5A 08 53 4A 00 A5 08 53 01 09");
}
