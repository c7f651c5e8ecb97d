//! What runs over a bus. A protocol sees a CAN channel or a byte line, never an adapter.

pub mod cantalk;
pub mod oztek;
