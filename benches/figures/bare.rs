//! The baseline: a thread that reads in bulk and hands frames over a condition variable.
//!
//! It cuts the stream into frames and copies their fields, for standard frames of 8 bytes only,
//! and checks nothing.

use crate::support::abi::CFrame;
use crate::support::rig::pty;
use std::collections::VecDeque;
use std::fs::File;
use std::io::Read;
use std::sync::{Arc, Condvar, Mutex};

fn frame(id: u32, data: [u8; 8]) -> CFrame {
    CFrame { id, len: 8, data, ..CFrame::default() }
}

fn usb2can(bytes: &[u8]) -> Option<(CFrame, usize)> {
    let [_, _, _, _, high, low, data @ ..] = *bytes.first_chunk::<14>()?;
    Some((frame(u32::from(u16::from_be_bytes([high, low]) >> 5), data), 14))
}

fn slcan(bytes: &[u8]) -> Option<(CFrame, usize)> {
    let line = bytes.first_chunk::<22>()?;
    let nibble = |at: usize| (line[at] & 15) + 9 * (line[at] >> 6);
    let id = (1..4).fold(0, |id, at| id << 4 | u32::from(nibble(at)));
    Some((frame(id, std::array::from_fn(|at| nibble(5 + 2 * at) << 4 | nibble(6 + 2 * at))), 22))
}

fn usb2x(bytes: &[u8]) -> Option<(CFrame, usize)> {
    const DLE: u8 = 0x10;
    let size = usize::from(bytes.get(2)? << 4 | bytes.get(3)? & 15);
    let (mut payload, mut at) = ([0; 32], 4);
    for byte in &mut payload[..size] {
        at += usize::from(*bytes.get(at)? == DLE);
        *byte = *bytes.get(at)?;
        at += 1;
    }
    bytes.get(at + 2)?;
    let (id, data) = (*payload[5..].first_chunk()?, *payload[9..].first_chunk()?);
    Some((frame(u32::from_be_bytes(id), data), at + 3))
}

pub struct Bare {
    /// The device's end of the pty.
    pub wire: File,
    /// The host's end.
    pub port: File,
    queue: Arc<(Mutex<VecDeque<CFrame>>, Condvar)>,
}

impl Bare {
    pub fn new(kind: &str) -> Self {
        match kind {
            "usb2can" => Self::start(usb2can),
            "usb2x" => Self::start(usb2x),
            _ => Self::start(slcan),
        }
    }

    /// The thread ends when `wire` is closed.
    fn start(cut: impl Fn(&[u8]) -> Option<(CFrame, usize)> + Send + 'static) -> Self {
        let ((wire, mut port, _), queue) =
            (pty(), Arc::new((Mutex::new(VecDeque::new()), Condvar::new())));
        let (own, writer) = (queue.clone(), port.try_clone().unwrap());
        std::thread::spawn(move || {
            let (mut buffer, mut held) = (vec![0; 16 * 1024], 0);
            while let Ok(count @ 1..) = port.read(&mut buffer[held..]) {
                let (mut frames, mut at) = (own.0.lock().unwrap(), 0);
                while let Some((frame, length)) = cut(&buffer[at..held + count]) {
                    frames.push_back(frame);
                    at += length;
                }
                drop(frames);
                own.1.notify_one();
                buffer.copy_within(at..held + count, 0);
                held = held + count - at;
            }
        });
        Self { wire, port: writer, queue }
    }

    pub fn read<'a>(&self, frames: &'a mut [CFrame]) -> &'a [CFrame] {
        let mut queue = self
            .queue
            .1
            .wait_while(self.queue.0.lock().unwrap(), |queue| queue.is_empty())
            .unwrap();
        let count = queue.len().min(frames.len());
        frames.iter_mut().zip(queue.drain(..count)).for_each(|(slot, frame)| *slot = frame);
        &frames[..count]
    }
}
