//! Any file, as firmware.

#![no_main]

mod firmware;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| firmware::check(bytes));
