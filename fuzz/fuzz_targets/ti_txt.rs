//! A file that starts as TI-TXT does.

#![no_main]

mod firmware;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| firmware::check(&[b"@0\n00\n", bytes].concat()));
