//! How a probe knows a TNG-4, in bytes that may start anywhere and hold junk.

/// How many alternating separators make a TNG-4.
const SEPARATORS: usize = 12;

pub(crate) fn is_heard(heard: &[u8]) -> bool {
    let alternates = |start: usize, stride: usize| {
        let separator = |n: usize| heard.get(start + n * stride) == Some(&[0xAA, 0x55][n % 2]);
        (0..SEPARATORS).all(separator)
    };
    (0..heard.len()).any(|start| alternates(start, 12) || alternates(start, 17))
}
