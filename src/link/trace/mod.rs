//! Recording a link's bytes, and playing them back.

mod dialect;
mod files;
mod format;
mod play;
mod reader;
mod record;
mod replay;
mod script;
mod store;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use dialect::{Answer, Dialect, Place, Poll, Side};
pub use files::Output;
pub(crate) use format::{Gap, Header, Record};
pub(crate) use reader::{Ending, Entry, Reader};
pub(crate) use record::record;
pub(crate) use replay::{REPLAY_OPTIONS, replay, replayed_revision};
pub(crate) use script::Script;
