//! The TNG-4: against literal bytes, against its simulator, and from C and the command line.

mod in_step;
mod programs;
mod simulated;
mod wire;

use crate::support::WAIT;
use benchbus::tng4::{Sample, Tng4};

fn take(tng4: &Tng4, count: usize) -> Vec<Sample> {
    let mut samples = Vec::new();
    while samples.len() < count {
        samples.extend(tng4.read(count - samples.len(), WAIT).unwrap());
    }
    samples
}

/// Reads up to and including the first sample that is `wanted`.
fn take_until(tng4: &Tng4, wanted: impl Fn(&Sample) -> bool) -> Vec<Sample> {
    let mut samples = take(tng4, 1);
    while !samples.last().is_some_and(&wanted) {
        assert!(samples.len() < 10_000, "the sample never came");
        samples.extend(take(tng4, 1));
    }
    samples
}
