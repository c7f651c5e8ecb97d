//! Checks that only listen, since anything sent to a TNG-4 drives its pins.

use super::wire::{EXTENDED, PLAIN};
use super::{Tng4, packet_form};
use crate::adapter::Check;
use crate::engine::Counter;
use std::time::Instant;

const PACKETS: u64 = 160;
/// How much faster than the line a second of stream may seem, when USB delivers it unevenly.
const TOLERANCE: f64 = 1.25;

pub(super) fn run(tng4: &Tng4) -> Vec<Check> {
    let lost = || tng4.session().counter(Counter::Lost);
    let (lost_before, began) = (lost(), Instant::now());
    let heard = tng4.listen(PACKETS);
    let (lost, seconds) = (lost() - lost_before, began.elapsed().as_secs_f64());
    let form = heard.clone().map(|[first, last]| match [first, last].map(|s| packet_form(&s)) {
        [first, last] if first == last => (true, first.to_owned()),
        [first, last] => (false, format!("{first}, and later {last}")),
    });
    let whole = heard.clone().map(|[first, last]| {
        (lost == 0, format!("{lost} of {} packets were lost", last.sequence - first.sequence))
    });
    let pace = heard.map(|[first, last]| {
        let stride = if last.extended.is_some() { EXTENDED } else { PLAIN };
        let most = 1.0 / (tng4.sender.byte_time().as_secs_f64() * stride as f64);
        let rate = (last.sequence - first.sequence) as f64 / seconds;
        (rate <= most * TOLERANCE, format!("{rate:.0} packets/s; the line carries {most:.0}"))
    });
    vec![
        Check::new("it streams packets of one form, 12 or 17 bytes long", form),
        Check::new("its separators alternate, with nothing between the packets", whole),
        Check::new("its packet rate fits the baud rate", pace),
        Check::skipped("it obeys port and DAC packets", "that would drive its pins"),
        Check::skipped("it answers SPI transfers", "that would clock whatever is attached"),
        Check::skipped("it answers an SPI read of no bytes", "that may pulse an enable line"),
        Check::skipped("SMP = 1 samples in the middle of a bit", "it needs an SPI slave"),
    ]
}
