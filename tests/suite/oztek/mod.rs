//! The Oztek bootloader, on every path to it.

mod document;
mod faults;
mod guards;
mod programs;
mod sequence;

use crate::support::{WAIT, binary, each, open};
use benchbus::image::{self, Image};
use benchbus::oztek::{Memory, Options};
use benchbus::sim::Fault;
use benchbus::{Device, Result};
use std::time::Duration;

const SECTOR_A: u32 = 0x33_8000;
const SECTOR_H: u32 = 0x30_0000;
const PASSWORD: u32 = 0x33_FFF8;
const IN_BOOTLOADER: u8 = 0;
const RUNNING: u8 = 1;

/// An adapter's kind, and whether the board is on its serial line.
type Route = (&'static str, bool);
const CAN: Route = ("usb2can", false);
const MODBUS: Route = ("modbus", true);
const ROUTES: [Route; 5] = [CAN, ("usb2x", false), ("slcan", false), MODBUS, ("usb2x", true)];

/// A simulated board behind an adapter.
struct Bench {
    device: Device,
    options: Options,
}

impl Bench {
    /// `more` is empty, or address options that start with `?`.
    fn new((kind, modbus): Route, more: &str) -> Self {
        let mut options = Options::default();
        (options.modbus, options.pause) = (modbus, Duration::ZERO);
        Self { device: open(&format!("{kind}:sim{more}")), options }
    }

    /// With the document's timeout, for tests in which replies go missing.
    fn impatient(route: Route, more: &str) -> Self {
        let mut bench = Self::new(route, more);
        bench.options.timeout = Some(Duration::from_secs(1));
        bench.options.erase_timeout = Duration::from_secs(2);
        bench
    }

    fn start(&self, image: &Image) -> Result<benchbus::Job> {
        self.device.oztek()?.flash(image, &self.options)
    }

    /// Runs a job, and returns its notes.
    fn flash(&self, image: &Image) -> Result<String> {
        let job = self.start(image)?;
        job.wait(WAIT).map(|()| job.notes().join("\n"))
    }

    fn read(&self, what: &str, address: u32, length: usize) -> Vec<u8> {
        let board = if self.options.modbus { "modbus" } else { "oztek" };
        self.device.sim_memory(&format!("{board}/{what}"), address, length).unwrap()
    }

    fn state(&self) -> u8 {
        self.read("state", 0, 1)[0]
    }

    fn holds(&self, image: &Image) -> bool {
        let what = match self.options.memory {
            Memory::BootEeprom => "boot-eeprom",
            Memory::DataEeprom => "data-eeprom",
            _ => "flash",
        };
        image
            .segments()
            .iter()
            .all(|at| self.read(what, at.address(), at.data().len()) == at.data())
    }

    /// Flashes, asserts that the board holds the image, and returns the notes.
    #[track_caller]
    fn program(&self, image: &Image) -> String {
        let notes = self.flash(image).unwrap();
        assert!(self.holds(image), "{:?}", self.device);
        notes
    }

    fn fault(&self, fault: Fault, value: u32) {
        self.device.sim_fault(fault, value).unwrap();
    }
}

/// Bytes that differ from place to place, and from seed to seed.
fn pattern(seed: u32, length: u32) -> Vec<u8> {
    (0..length).map(|at| ((at + seed * 7919 + 1).wrapping_mul(2_654_435_761) >> 24) as u8).collect()
}

#[test]
fn an_interrupt_ends_the_wait_for_a_board() {
    use crate::support::{fails, open, private_bus, until};
    let device = open(&format!("usb2can:{}", private_bus()));
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| device.oztek().unwrap().connect(None));
        until(|| {
            device.interrupt();
            waiting.is_finished()
        });
        fails(waiting.join().unwrap(), benchbus::ErrorKind::Cancelled, "interrupted");
    });
}
