//! The adapter's three CAN filter layouts.

use crate::can::Filter;

/// How the adapter's CAN filter divides its 32 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FilterLayout {
    /// One filter: bit 31 is IDE, bit 30 is RTR, and the id starts at bit 0.
    One32Bit = 0,
    /// Two filters: IDE, RTR and an 11-bit id, or IDE and bits 28 to 15 of a 29-bit id.
    Two16Bit = 1,
    /// Four filters on the top eight bits of either kind of id.
    Four8Bit = 2,
    /// No frame passes.
    Closed = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct HardwareFilter {
    pub layout: FilterLayout,
    pub id: u32,
    /// A 1 means that the bit is ignored.
    pub mask: u32,
}

impl HardwareFilter {
    /// Passes all that `filters` pass, with the widest layout that has room for them.
    pub fn around(filters: &[Filter]) -> Self {
        let (layout, slots) = match filters.len() {
            0 => return Self { layout: FilterLayout::One32Bit, id: 0, mask: u32::MAX },
            1 => (FilterLayout::One32Bit, 1),
            2 => (FilterLayout::Two16Bit, 2),
            _ => (FilterLayout::Four8Bit, 4),
        };
        // Each becomes an id and the bits that are compared.
        let narrow = |&Filter { id, mask, extended }: &Filter| {
            let (shift, ide) = match layout {
                FilterLayout::One32Bit => (0, 1 << 31),
                FilterLayout::Two16Bit => (if extended { 15 } else { 0 }, 1 << 15),
                _ => (if extended { 21 } else { 3 }, 0),
            };
            (id >> shift | if extended { ide } else { 0 }, mask >> shift | ide)
        };
        let mut narrowed: Vec<_> = filters.iter().map(narrow).collect();
        narrowed.sort_unstable();
        let join = |one: (u32, u32), other: (u32, u32)| {
            let compared = one.1 & other.1 & !(one.0 ^ other.0);
            (one.0 & compared, compared)
        };
        let groups = narrowed.chunks(narrowed.len().div_ceil(slots));
        let groups = groups.filter_map(|group| group.iter().copied().reduce(join));
        let (mut id, mut compared) = (0u32, 0u32);
        for slot in groups.cycle().take(slots) {
            id = id.unbounded_shl(32 / slots as u32) | slot.0;
            compared = compared.unbounded_shl(32 / slots as u32) | slot.1;
        }
        Self { layout, id, mask: !compared }
    }

    pub fn payload(self) -> Vec<u8> {
        [&[self.layout as u8][..], &self.id.to_be_bytes(), &self.mask.to_be_bytes()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::Frame;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_hardware_passes_all_that_the_filters_pass(
            wanted in proptest::collection::vec(any::<(u32, u32, u32, bool, bool)>(), 1..12),
        ) {
            let frame = |&(id, _, _, long, remote): &_| Frame::from_wire(id, long, remote, 0, &[]);
            let filter = |item| Filter::new(frame(item).id(), item.1 | item.2, item.3).unwrap();
            let payload = HardwareFilter::around(&wanted.iter().map(filter).collect::<Vec<_>>()).payload();
            for &(id, one, other, long, remote) in &wanted {
                let frame = frame(&(id ^ !(one | other), 0, 0, long, remote));
                prop_assert!(crate::sim::usb2x::passes(&payload, &frame));
            }
        }
    }
}
