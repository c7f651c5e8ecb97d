//! `bbus demo`: a tour of every device, on the simulators.

use crate::common::{Outcome, print};
use crate::{cantalk, oztek, tng4, usb2can, usb2x};

pub fn run() -> Outcome {
    print(
        "Every device here is simulated. Each stop names the command for its job, and some also\n\
         show the effect. The firmware is made up in memory. For a real device, put its port in\n\
         place of `sim`; `bbus list` finds it.",
    )?;
    [usb2can::demo, usb2x::demo, tng4::demo, oztek::demo, cantalk::demo]
        .iter()
        .try_for_each(|stop| stop())
}
