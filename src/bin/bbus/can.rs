//! `bbus can dump` and `bbus can send`.

use crate::capture::Capture;
use crate::common::{Failure, Outcome, follow, number, with_device};
use crate::stop;
use benchbus::can::{Config, Filter, Frame};
use benchbus::internal::{quote, read_log};
use benchbus::{CanPort, Device, Error, ErrorKind};
use clap::{Args, Subcommand};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::time::Duration;

/// How long the bus may take no frame before `send` gives up.
const STALL: Duration = Duration::from_secs(5);
const BATCH: usize = 256;

#[derive(Subcommand)]
pub enum Command {
    /// Print received frames as candump log lines
    Dump(Dump),
    /// Send frames, and wait until they have left
    Send(Send),
}

#[derive(Args)]
pub struct Bus {
    /// The adapter, such as usb2can:COM3
    address: String,
    /// The bit rate, in bit/s
    #[arg(long, value_name = "N", value_parser = number::<u32>)]
    bitrate: u32,
}

#[derive(Args)]
pub struct Dump {
    #[command(flatten)]
    bus: Bus,
    /// Stop after this many frames
    #[arg(long, value_name = "N", value_parser = number::<u64>)]
    count: Option<u64>,
    /// Show only matching ids, in hex; an id of 8 digits is extended. May be repeated
    #[arg(long, value_name = "ID[:MASK]", value_parser = filter)]
    filter: Vec<Filter>,
    /// Do not acknowledge frames
    #[arg(long)]
    listen_only: bool,
    /// Poll a USB-2-X instead of having it push frames
    #[arg(long)]
    polled: bool,
    /// Also write the frames to this file, for Wireshark
    #[arg(long, value_name = "FILE")]
    pcapng: Option<PathBuf>,
}

#[derive(Args)]
pub struct Send {
    #[command(flatten)]
    bus: Bus,
    /// 123#DEADBEEF, 1F334455#01.02 or 123#R4; `-` reads frames or log lines from standard input
    #[arg(required = true, value_name = "FRAME")]
    frames: Vec<String>,
}

fn filter(text: &str) -> Result<Filter, Error> {
    let (id, mask) = text.split_once(':').unwrap_or((text, "1FFFFFFF"));
    let bad = |_| Error::new(ErrorKind::Argument, format!("{} is not ID:MASK in hex", quote(text)));
    let hex = |digits: &str| number(&format!("0x{}", digits.trim_start_matches("0x"))).map_err(bad);
    Filter::new(hex(id)?, hex(mask)?, id.trim_start_matches("0x").len() == 8 || hex(id)? > 0x7FF)
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Self::Dump(dump) => dump.run(),
            Self::Send(send) => send.run(),
        }
    }
}

pub fn write_log_line(out: &mut impl Write, frame: &Frame) -> io::Result<()> {
    let time = frame.timestamp_us();
    writeln!(out, "({}.{:06}) can0 {frame}", time / 1_000_000, time % 1_000_000)
}

impl Dump {
    fn run(self) -> Outcome {
        let mut config = Config::new(self.bus.bitrate);
        (config.listen_only, config.polled) = (self.listen_only, self.polled);
        with_device(&self.bus.address, |device| {
            let can = device.can()?;
            can.set_filters(&self.filter)?;
            can.start(config)?;
            let mut capture = self.pcapng.as_deref().map(Capture::create).transpose()?;
            let mut out = BufWriter::new(io::stdout().lock());
            follow(
                device,
                self.count,
                |max, timeout| can.read(max, timeout),
                |frames| {
                    capture.as_mut().map(|capture| capture.write(frames)).transpose()?;
                    frames.iter().try_for_each(|frame| write_log_line(&mut out, frame))?;
                    Ok(out.flush()?)
                },
            )
        })
    }
}

impl Send {
    fn run(self) -> Outcome {
        let parse = |text: &String| (text != "-").then(|| text.parse()).transpose();
        let frames = self.frames.iter().map(parse).collect::<Result<Vec<Option<Frame>>, _>>()?;
        with_device(&self.bus.address, |device| {
            let can = device.can()?;
            // Nothing reads here, and a long replay would fill the queue and report it.
            can.set_callback(|_| ())?;
            can.start(self.bus.bitrate)?;
            frames.iter().try_for_each(|frame| {
                frame.map_or_else(|| send_input(device, can), |frame| send(can, &[frame]))
            })
        })
    }
}

fn send(can: &CanPort, mut frames: &[Frame]) -> Outcome {
    while !frames.is_empty() {
        if stop::requested() {
            return Err(Failure::Failed("stopped before all frames were sent".into()));
        }
        frames = &frames[can.write(frames, Some(STALL))?..];
    }
    Ok(())
}

/// Reads on another thread, so that Ctrl-C works while standard input is quiet.
fn send_input(device: &Device, can: &CanPort) -> Outcome {
    let (sender, lines) = sync_channel(BATCH);
    std::thread::spawn(move || read_log(io::stdin().lock()).try_for_each(|line| sender.send(line)));
    while !stop::requested() {
        let first = match lines.recv_timeout(stop::SLICE) {
            Ok(line) => line,
            Err(RecvTimeoutError::Timeout) if device.is_connected() || device.reconnects() => {
                continue;
            }
            Err(RecvTimeoutError::Timeout) => {
                let message =
                    format!("{}: disconnected before the end of standard input", device.name());
                return Err(Failure::Failed(message));
            }
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        };
        let mut batch = Vec::new();
        let read = std::iter::once(first)
            .chain(lines.try_iter().take(BATCH))
            .try_for_each(|line| line.map(|frame| batch.push(frame)));
        send(can, &batch)?;
        read.map_err(|error| {
            Failure::Failed(format!("standard input {error}; sending stopped there"))
        })?;
    }
    Err(Failure::Failed("stopped before the end of standard input".into()))
}
