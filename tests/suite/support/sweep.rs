//! Every pair of lost, doubled and late requests and replies, in scaled time.
//!
//! Timeouts are short here, so a busy machine may fail any call. A sweep asserts only that what
//! succeeds is right.

use benchbus::Device;
use benchbus::sim::Fault;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The cases mostly wait.
const THREADS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mishap {
    pub fault: Fault,
    pub nth: u32,
    pub late_ms: u32,
}

pub fn late(nth: u32, late_ms: u32) -> Mishap {
    Mishap { fault: Fault::TargetLateReply, nth, late_ms }
}

pub fn mishap(fault: Fault, nth: u32) -> Mishap {
    Mishap { fault, nth, late_ms: 0 }
}

pub fn order(device: &Device, mishaps: &[Mishap]) {
    device.sim_fault(Fault::TargetOverlap, 1).unwrap();
    for Mishap { fault, nth, late_ms } in mishaps {
        device.sim_fault(Fault::TargetLateness, *late_ms).unwrap();
        device.sim_fault(*fault, *nth).unwrap();
    }
}

/// Each fault at each of the first `requests` and `replies`.
pub fn singles(requests: u32, replies: u32, delays_ms: &[u32]) -> Vec<Mishap> {
    use Fault::{TargetLoseReply, TargetLoseRequest, TargetRepeatReply, TargetRepeatRequest};
    let of_request = |nth| [TargetLoseRequest, TargetRepeatRequest].map(|fault| mishap(fault, nth));
    let of_reply = |nth| {
        let others = [TargetLoseReply, TargetRepeatReply].map(|fault| mishap(fault, nth));
        delays_ms.iter().map(move |ms| late(nth, *ms)).chain(others)
    };
    (1..=requests).flat_map(of_request).chain((1..=replies).flat_map(of_reply)).collect()
}

/// Each of `singles` alone, and with each other one.
pub fn pairs(singles: &[Mishap]) -> Vec<Vec<Mishap>> {
    let with_later = |(at, first): (usize, &Mishap)| {
        let first = *first;
        let others = singles[at + 1..]
            .iter()
            .filter(move |other| (other.fault, other.nth) != (first.fault, first.nth));
        others.map(move |other| vec![first, *other]).chain([vec![first]])
    };
    singles.iter().enumerate().flat_map(with_later).collect()
}

/// Whether a request is carried out twice, and the second reply comes late. Serial links double
/// nothing, and their protocols could not tell that reply from the next request's.
pub fn is_a_late_double(case: &[Mishap]) -> bool {
    matches!(case, [first, second] if first.fault == Fault::TargetRepeatRequest
        && (second.fault, second.nth) == (Fault::TargetLateReply, first.nth + 1))
}

/// A sweep keeps the machine busy, so only one runs at a time. A long job can wait for its turn too.
pub fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `try_one`, which returns how many of its calls succeeded or what was wrong, on each case.
pub fn sweep(cases: &[Vec<Mishap>], try_one: impl Fn(&[Mishap]) -> Result<usize, String> + Sync) {
    let _turn = take_turn();
    // On a busy machine, every call of a small sweep may time out.
    let has_checked = (0..20).any(|_| sweep_once(cases, &try_one) > 0);
    assert!(has_checked, "every call failed, so nothing was checked");
}

fn sweep_once(
    cases: &[Vec<Mishap>],
    try_one: &(impl Fn(&[Mishap]) -> Result<usize, String> + Sync),
) -> usize {
    let began = std::time::Instant::now();
    let (next, successes) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let work = || {
        let mut wrong = Vec::new();
        while let Some(case) = cases.get(next.fetch_add(1, Relaxed)) {
            match try_one(case) {
                Ok(count) => _ = successes.fetch_add(count, Relaxed),
                Err(what) => wrong.push(format!("{what} after {case:?}")),
            }
        }
        wrong
    };
    let wrong: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    let (count, successes) = (cases.len(), successes.into_inner());
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let time = began.elapsed();
    let summary = format!("{count} cases in {time:.1?}, and {successes} calls succeeded");
    let _ = writeln!(std::io::stderr(), "SWEPT {test}: {summary}");
    assert!(wrong.is_empty(), "{} of {count}: {:#?}", wrong.len(), &wrong[..wrong.len().min(12)]);
    successes
}

/// For `try_one`: counts a call that succeeded, if what it gave `is_right`.
pub fn judge<T: std::fmt::Debug>(
    call: &str,
    result: benchbus::Result<T>,
    is_right: impl FnOnce(&T) -> bool,
) -> Result<usize, String> {
    match result {
        Ok(value) if !is_right(&value) => Err(format!("{call} gave {value:02X?}")),
        result => Ok(result.is_ok().into()),
    }
}
