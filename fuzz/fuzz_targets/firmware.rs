//! What the targets for firmware files check.

use benchbus::image::{Image, Options, Unit};

/// A file gives ordered segments, or a printable error.
pub fn check(bytes: &[u8]) {
    for (unit, base) in
        [(None, None), (None, Some(0)), (Some(Unit::Byte), None), (Some(Unit::Word), None)]
    {
        let mut options = Options::default();
        (options.unit, options.base) = (unit, base);
        match Image::parse("file", bytes, &options) {
            Ok(image) => {
                let segments = image.segments();
                for segment in segments {
                    let addresses = (segment.last_address() - segment.address()) as usize + 1;
                    assert_eq!(segment.data().len(), addresses * image.unit().bytes());
                }
                assert!(segments.is_sorted_by(
                    |one, next| u64::from(one.last_address()) + 1 < next.address().into()
                ));
            }
            Err(error) => assert!(!error.to_string().contains(char::is_control)),
        }
    }
}
