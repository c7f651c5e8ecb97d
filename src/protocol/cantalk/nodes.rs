//! A set of node addresses.

use super::wire::MAX_NODE;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Nodes(u64);

impl Nodes {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);

    pub fn one(node: u8) -> Self {
        Self(1 << node)
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn contains(self, node: u8) -> bool {
        self.overlaps(Self::one(node))
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn set(&mut self, node: u8, member: bool) {
        self.0 = self.without(Self::one(node)).0 | u64::from(member) << node;
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..=MAX_NODE).filter(move |node| self.contains(*node))
    }
}

impl FromIterator<u8> for Nodes {
    fn from_iter<I: IntoIterator<Item = u8>>(nodes: I) -> Self {
        nodes.into_iter().map(Self::one).fold(Self::NONE, Self::with)
    }
}

impl std::fmt::Display for Nodes {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let list = self.iter().map(|node| node.to_string()).collect::<Vec<_>>().join(", ");
        match self.len() {
            0 => out.write_str("no node"),
            1 => write!(out, "node {list}"),
            64 => out.write_str("all nodes"),
            _ => write!(out, "nodes {list}"),
        }
    }
}
