//! Ctrl-C and SIGTERM, which stop a command cleanly.

use benchbus::Device;
use parking_lot::Mutex;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

/// How often a command that waits looks whether it should stop.
pub const SLICE: Duration = Duration::from_millis(200);

static REQUESTED: AtomicBool = AtomicBool::new(false);
static DEVICE: Mutex<Option<Device>> = Mutex::new(None);

/// The flag that a signal sets from now on. A second signal ends the program at once.
pub fn flag() -> &'static AtomicBool {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        // If no handler can be set, a signal simply ends the program.
        let _ = ctrlc::set_handler(|| {
            if REQUESTED.swap(true, SeqCst) {
                std::process::exit(1);
            }
            DEVICE.lock().iter().for_each(Device::interrupt);
        });
    });
    &REQUESTED
}

/// Has a signal interrupt the waits on this device.
pub fn watch(device: &Device) {
    *DEVICE.lock() = Some(device.clone());
    flag();
}

pub fn requested() -> bool {
    flag().load(SeqCst)
}
