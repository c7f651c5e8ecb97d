//! A file that starts as ELF does.

#![no_main]

mod firmware;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| firmware::check(&[b"\x7FELF", bytes].concat()));
