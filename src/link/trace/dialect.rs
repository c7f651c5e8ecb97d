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

/// A message that a replay may add, leave out or move: one that the host sends when its timing says
/// so, or one that only some releases send.
pub(crate) struct Poll {
    pub request: &'static [u8],
    /// Judges a message from the device; `None` if the request gets no answer.
    pub answer: Option<fn(&[u8]) -> Answer>,
    /// The answer that means "no news", if news is told only once. Without one, the answer is a
    /// state, which holds until the next.
    pub no_news: Option<&'static [u8]>,
}

impl Poll {
    pub(crate) const fn unanswered(request: &'static [u8]) -> Self {
        Self { request, answer: None, no_news: None }
    }
}

/// Where in a trace the host makes a poll that was not recorded there.
pub(crate) struct Place<'a> {
    /// What the recorded host sent, up to its last message that was no poll, and from its next.
    pub before: &'a [u8],
    pub after: &'a [u8],
    /// The last recorded answer to that poll.
    pub last: Option<&'a [u8]>,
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

    /// The answer to a poll, if its place implies one.
    fn implied(&self, _request: &[u8], _place: Place) -> Option<Vec<u8>> {
        None
    }

    fn polls(&self) -> &'static [Poll] {
        &[]
    }
}
