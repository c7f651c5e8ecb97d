//! What must be known of a device's protocol to print its trace and to replay it.

/// Who sent something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Host,
    Device,
}

/// What a message from the device has to do with a poll.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Unrelated,
    /// It belongs to the answer, and more follows.
    Part,
    Complete,
}

impl From<bool> for Answer {
    fn from(answers: bool) -> Self {
        if answers { Self::Complete } else { Self::Unrelated }
    }
}

/// A message that the host sends when its timing says so, and so differently in each run.
pub(crate) struct Poll {
    pub request: &'static [u8],
    /// Judges a message from the device; `None` if the request gets no answer.
    pub answer: Option<fn(&[u8]) -> Answer>,
    /// The answer that means "no news", if news is told only once. Without one, the answer is a
    /// state, which holds until the next.
    pub no_news: Option<&'static [u8]>,
}

/// One kind of device's messages.
pub(crate) trait Dialect: Send {
    /// The length, at least 1, of the message or the junk that `bytes` start with; `None` if that
    /// takes more bytes to tell.
    fn measure(&mut self, from: Side, bytes: &[u8]) -> Option<usize>;

    /// What was just measured, in words. It must survive any other bytes too.
    fn describe(&mut self, from: Side, message: &[u8]) -> String;

    /// A poll's answer as it would be given a second time.
    fn repeat(&self, answer: &[u8]) -> Vec<u8> {
        answer.to_vec()
    }

    fn polls(&self) -> &'static [Poll] {
        &[]
    }
}
