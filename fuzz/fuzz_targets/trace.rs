//! Any file lists as a trace in printable lines, or is refused.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let lines =
        benchbus::internal::read_trace(bytes).unwrap_or_else(|error| vec![error.to_string()]);
    assert!(!lines.iter().any(|line| line.contains(char::is_control)));
});
