//! An open D2XX device as a link.

use super::event::Event;
use super::library::{self, call};
use crate::link::{LineSettings, Link};
use crate::{Error, ErrorKind, Result};
use libftd2xx::{BitsPerWord, FtStatus, Ftdi, FtdiCommon, Parity, StopBits};
use libftd2xx_ffi::{
    FT_EVENT_RXCHAR, FT_GetQueueStatus, FT_HANDLE, FT_Read, FT_SetBaudRate,
    FT_SetEventNotification, FT_Write,
};
use parking_lot::Mutex;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// An unplug raises no event, so a quiet device is checked this often.
const WATCH: Duration = Duration::from_millis(250);
/// D2XX does not say reliably how much of a write that timed out was sent. So writes are short,
/// their timeout is long, and reaching it loses the link.
const WRITE_TIMEOUT: Duration = Duration::from_secs(3);
const WRITES_PER_SECOND: u32 = 20;
const MAX_WRITE: u32 = 4096;
/// With start and stop bits, and one to spare.
const BITS_PER_BYTE: u32 = 11;
/// The longest that a change of rate waits for the chip's buffer to empty.
const MAX_DRAIN: Duration = Duration::from_secs(1);

struct Transmitter {
    baud: u32,
    /// When the last byte written will have left the chip.
    idle_at: Instant,
}

pub(super) struct Pipe {
    /// The methods of `Ftdi` need `&mut`, so reading and writing at once use its handle.
    handle: FT_HANDLE,
    device: Option<Ftdi>,
    /// The library signals this until the device is closed.
    event: Option<Event>,
    shut: AtomicBool,
    transmitter: Mutex<Transmitter>,
}

// SAFETY: the handle is tied to no thread, and stays open until `drop`.
unsafe impl Send for Pipe {}
// SAFETY: D2XX lets one thread read while another writes, and `transmitter` orders the writers.
unsafe impl Sync for Pipe {}

fn set_up(
    device: &mut Ftdi,
    line: LineSettings,
    latency_ms: u32,
) -> std::result::Result<(), FtStatus> {
    device.set_data_characteristics(BitsPerWord::Bits8, StopBits::Bits1, Parity::No)?;
    device.set_flow_control_none()?;
    device.set_timeouts(WATCH, WRITE_TIMEOUT)?;
    // The oldest chips have a fixed timer, and work all the same.
    if let Err(status) = device.set_latency_timer(Duration::from_millis(latency_ms.into())) {
        log::warn!("D2XX cannot lower the latency timer: {status:?}");
    }
    if line.raise_lines {
        device.set_dtr()?;
        device.set_rts()?;
    }
    device.purge_all()
}

impl Pipe {
    pub fn new(mut device: Ftdi, line: LineSettings, latency_ms: u32) -> Result<Self> {
        let mut pipe = Self {
            handle: device.handle(),
            device: Some(device),
            event: None,
            shut: false.into(),
            transmitter: Mutex::new(Transmitter { baud: line.baud, idle_at: Instant::now() }),
        };
        pipe.set_baud(line.baud)?;
        pipe.start(line, latency_ms)
            .map_err(|error| Error::io("cannot set the device up", &error))?;
        Ok(pipe)
    }

    fn start(&mut self, line: LineSettings, latency_ms: u32) -> io::Result<()> {
        let inside = library::enter()?;
        let mut devices = self.device.iter_mut();
        devices
            .try_for_each(|device| set_up(device, line, latency_ms))
            .map_err(io::Error::other)?;
        drop(inside);
        let event = self.event.insert(Event::new()?).raw();
        // SAFETY: the handle is open, and `drop` closes it before the event is freed.
        Ok(call(|| unsafe { FT_SetEventNotification(self.handle, FT_EVENT_RXCHAR, event) })?)
    }

    fn waiting(&self) -> io::Result<usize> {
        let mut count = 0;
        // SAFETY: the handle is open, and the pointer is to a local.
        call(|| unsafe { FT_GetQueueStatus(self.handle, &mut count) })?;
        Ok(count as usize)
    }
}

impl Link for Pipe {
    fn read(&self, buffer: &mut [u8], timeout: Option<Duration>) -> io::Result<usize> {
        let start = Instant::now();
        loop {
            let wanted = self.waiting()?.min(buffer.len()) as u32;
            if wanted > 0 {
                let (into, mut count) = (buffer.as_mut_ptr().cast(), 0);
                // SAFETY: the handle is open, and the buffer holds `wanted` bytes.
                call(|| unsafe { FT_Read(self.handle, into, wanted, &mut count) })?;
                return Ok(count as usize);
            }
            let left = timeout.map_or(WATCH, |timeout| timeout.saturating_sub(start.elapsed()));
            let (Some(event), false) = (&self.event, left.is_zero() || self.shut.load(SeqCst))
            else {
                return Ok(0);
            };
            let is_quiet = || !self.shut.load(SeqCst) && matches!(self.waiting(), Ok(0));
            event.wait_if(is_quiet, left.min(WATCH));
        }
    }

    fn write(&self, bytes: &[u8], timeout: Duration) -> io::Result<usize> {
        // FT_Write always blocks.
        if timeout.is_zero() {
            return Ok(0);
        }
        let mut transmitter = self.transmitter.lock();
        let most = (transmitter.baud / BITS_PER_BYTE / WRITES_PER_SECOND).clamp(1, MAX_WRITE);
        let (length, mut count) = (bytes.len().min(most as usize) as u32, 0);
        let from = bytes.as_ptr().cast_mut().cast();
        // SAFETY: the handle is open, and the library only reads the `length` bytes.
        call(|| unsafe { FT_Write(self.handle, from, length, &mut count) })?;
        if count != length {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "it takes no data"));
        }
        let now = Instant::now();
        let line_time = Duration::from_secs((length * BITS_PER_BYTE).into()) / transmitter.baud;
        transmitter.idle_at = (transmitter.idle_at.max(now) + line_time).min(now + MAX_DRAIN);
        Ok(count as usize)
    }

    fn shut(&self) {
        self.shut.store(true, SeqCst);
        self.event.iter().for_each(Event::signal);
    }

    fn set_baud(&self, baud: u32) -> Result<()> {
        let mut transmitter = self.transmitter.lock();
        // D2XX cannot tell when the chip's own buffer is empty.
        std::thread::sleep(transmitter.idle_at.saturating_duration_since(Instant::now()));
        // SAFETY: the handle is open.
        call(|| unsafe { FT_SetBaudRate(self.handle, baud) }).map_err(|failure| {
            Error::new(ErrorKind::Io, format!("cannot set {baud} baud: {failure}"))
        })?;
        transmitter.baud = baud.max(1);
        Ok(())
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        match library::take_turn() {
            Ok(_turn) => self.device = None,
            Err(_) => std::mem::forget((self.device.take(), self.event.take())),
        }
    }
}
