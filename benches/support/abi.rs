//! The C ABI, called as a C program would call it.

use std::ffi::{CStr, CString, c_char, c_void};

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct CFrame {
    pub timestamp_us: u64,
    pub id: u32,
    pub flags: u16,
    pub len: u8,
    pub reserved: u8,
    pub data: [u8; 8],
}

pub type Callback = extern "C" fn(i32, &CFrame, *mut c_void);

pub const AFTER_LOSS: u16 = 4;
pub const RECEIVED: u32 = 0;
pub const DROPPED: u32 = 2;
pub const LOST: u32 = 3;
const LIMIT_MS: i32 = 60_000;

unsafe extern "C" {
    fn bbus_open(address: *const c_char, handle: &mut i32) -> i32;
    safe fn bbus_close(handle: i32) -> i32;
    fn bbus_thread_error(text: *mut c_char, capacity: u32, code: *mut i32) -> i32;
    safe fn bbus_get_counter(handle: i32, counter: u32, value: &mut u64) -> i32;
    safe fn bbus_can_start(handle: i32, bitrate: u32, flags: u32) -> i32;
    safe fn bbus_can_flush(handle: i32, timeout_ms: i32) -> i32;
    fn bbus_can_write(
        handle: i32,
        frames: *const CFrame,
        count: u32,
        written: *mut u32,
        timeout_ms: i32,
    ) -> i32;
    fn bbus_can_read(
        handle: i32,
        frames: *mut CFrame,
        capacity: u32,
        count: &mut u32,
        timeout_ms: i32,
    ) -> i32;
    fn bbus_can_set_callback(handle: i32, callback: Option<Callback>, user: *mut c_void) -> i32;
}

#[track_caller]
pub fn check(status: i32) {
    if status != 0 {
        let mut text = [0; 1024];
        // SAFETY: the library fills and terminates `text` within the capacity given.
        let message = unsafe {
            bbus_thread_error(text.as_mut_ptr(), 1024, std::ptr::null_mut());
            CStr::from_ptr(text.as_ptr())
        };
        panic!("{message:?}");
    }
}

/// A handle, closed when dropped.
pub struct Handle(pub i32);

impl Handle {
    pub fn open(address: &str) -> Self {
        let (address, mut handle) = (CString::new(address).unwrap(), 0);
        // SAFETY: the address is a C string.
        check(unsafe { bbus_open(address.as_ptr(), &mut handle) });
        Self(handle)
    }

    /// A device with CAN running at 1 Mbit/s.
    pub fn started(address: &str) -> Self {
        let handle = Self::open(address);
        check(bbus_can_start(handle.0, 1_000_000, 0));
        handle
    }

    pub fn write(&self, frames: &[CFrame]) {
        // SAFETY: the pointer and the count describe `frames`.
        check(unsafe {
            bbus_can_write(self.0, frames.as_ptr(), frames.len() as u32, std::ptr::null_mut(), -1)
        });
    }

    /// Sends frames and waits until they have left.
    pub fn send(&self, frames: &[CFrame]) {
        self.write(frames);
        check(bbus_can_flush(self.0, LIMIT_MS));
    }

    pub fn read<'a>(&self, frames: &'a mut [CFrame]) -> &'a [CFrame] {
        let mut count = 0;
        // SAFETY: the pointer and the capacity describe `frames`.
        check(unsafe {
            bbus_can_read(self.0, frames.as_mut_ptr(), frames.len() as u32, &mut count, LIMIT_MS)
        });
        &frames[..count as usize]
    }

    pub fn set_callback(&self, callback: Option<Callback>) {
        // SAFETY: the callback is a plain function, and takes no user data.
        check(unsafe { bbus_can_set_callback(self.0, callback, std::ptr::null_mut()) });
    }

    pub fn counter(&self, counter: u32) -> u64 {
        let mut value = 0;
        check(bbus_get_counter(self.0, counter, &mut value));
        value
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        bbus_close(self.0);
    }
}

/// Standard frames of `len` bytes, whose ids count up and wrap.
pub fn numbered(count: usize, len: u8) -> Vec<CFrame> {
    let frame = |n: u64| CFrame {
        id: n as u32 % 2048,
        len,
        data: n.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_le_bytes(),
        ..CFrame::default()
    };
    (0..count as u64).map(frame).collect()
}
