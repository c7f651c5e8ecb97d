//! A request and its reply, against a bare program that writes from the caller.

use crate::bare::Bare;
use crate::support::abi::{CFrame, numbered};
use crate::support::meter::{self, median};
use crate::support::rig::{Rig, SERIAL_KINDS};
use std::io::{Read, Write};
use std::time::Instant;

const ROUNDS: usize = 41;
const EXCHANGES: usize = 500;
const ECHO: &[u8] = &[0x0F, 0, 0];

/// How a frame from the host starts, how long it is, and the adapter's receipt for it.
fn shape(kind: &str) -> (&'static [u8], usize, &'static [u8]) {
    match kind {
        "usb2can" => (&[0x0F, 0x40], 14, &[]),
        "usb2x" => (&[0x02, 0x33], 19, &[0x06]),
        _ => (b"t", 22, b"z\r"),
    }
}

/// Microseconds and context switches for one exchange, on average.
fn measure(exchange: impl Fn(&mut [CFrame])) -> [f64; 2] {
    let (mut buffer, start, switches) = ([CFrame::default(); 4], Instant::now(), meter::switches());
    (0..EXCHANGES).for_each(|_| exchange(&mut buffer));
    [start.elapsed().as_secs_f64() * 1e6, (meter::switches() - switches) as f64]
        .map(|total| total / EXCHANGES as f64)
}

pub fn run() {
    let request = numbered(1, 8);
    for kind in SERIAL_KINDS {
        let ((rig, bare), (start, length, receipt)) =
            ((Rig::new(kind), Bare::new(kind)), shape(kind));
        let reply = rig.record(&request);
        // The first frame teaches the driver how its adapter answers.
        rig.handle.send(&request);
        let answer = [receipt, &reply].concat();
        rig.answer_with(move |bytes| {
            let at = bytes.windows(start.len()).position(|window| window == start)?;
            let after = &bytes[at + length..];
            let echo = if after.starts_with(ECHO) { ECHO } else { &[] };
            Some([[echo, &answer].concat(), [&bytes[..at], &after[echo.len()..]].concat()])
        });
        let mut wire = bare.wire.try_clone().unwrap();
        std::thread::spawn(move || {
            while let Ok(1..) = wire.read(&mut [0; 4096]) {
                wire.write_all(&reply).unwrap();
            }
        });
        let round = |_| {
            let ours = measure(|buffer| {
                rig.handle.write(&request);
                assert_eq!(rig.handle.read(buffer).len(), 1);
            });
            let theirs = measure(|buffer| {
                (&bare.port).write_all(&[0x30; 32][..length]).unwrap();
                assert_eq!(bare.read(buffer).len(), 1);
            });
            [ours[0] / theirs[0], theirs[0], ours[1], theirs[1]]
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let [ratio, time, ours, theirs] =
            [0, 1, 2, 3].map(|at| median(rounds.iter().map(|round| round[at]).collect()));
        println!(
            "  {kind}: {ratio:.2} times the bare program's {time:.1} us, with {ours:.2} context switches against {theirs:.2}"
        );
    }
}
