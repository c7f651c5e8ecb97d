//! The rule for protocols whose replies carry no number: after a request was given up, nothing is
//! believed until the conversation is provably in step again. Time passing is no proof.
//!
//! The proof rests on order alone. A device answers requests in the order that it heard them, so a
//! reply shows that all requests before its own are over, whether they were answered or not. Before
//! a driver asks for a kind of reply that is still owed, it sends harmless requests of another kind,
//! called markers, until that debt is gone. If they are not answered, its call fails.

/// Requests of one kind, sent in a row.
#[derive(Clone, Copy, Debug)]
struct Entry<K> {
    kind: K,
    /// The most replies that may still come, if they can be counted.
    replies: Option<u32>,
    /// Its reply has been taken, so only a double of that may still come.
    is_answered: bool,
}

/// The requests from which a reply may still come, oldest first. `K` tells apart what replies do.
#[derive(Clone, Debug)]
pub(crate) struct Ledger<K>(Vec<Entry<K>>);

impl<K> Default for Ledger<K> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Copy + PartialEq> Ledger<K> {
    /// Comes before a request is sent that gets at most this many `replies`. With `None` there may
    /// be any number, and only a later request can end it.
    pub(crate) fn asked(&mut self, kind: K, replies: Option<u32>) {
        self.0.retain(|entry| entry.kind != kind || entry.replies.is_some());
        self.0.push(Entry { kind, replies, is_answered: false });
        self.0.dedup_by(|next, entry| match (&mut entry.replies, next.replies) {
            (Some(total), Some(more)) if entry.kind == next.kind && !entry.is_answered => {
                *total = total.saturating_add(more);
                true
            }
            _ => false,
        });
    }

    /// Books a reply to the oldest request that it `fits`, since that proves the least. Returns
    /// whether there is one.
    pub(crate) fn heard(&mut self, fits: impl Fn(K) -> bool) -> bool {
        let Some(at) = self.0.iter().position(|entry| fits(entry.kind)) else { return false };
        if let Some(replies) = &mut self.0[at].replies {
            *replies -= 1;
            let over = at + usize::from(*replies == 0);
            self.0.drain(..over);
        }
        true
    }

    /// The newest request, whose kind was not owed when it was sent, has had its whole reply.
    pub(crate) fn answered(&mut self) {
        self.0.drain(..self.0.len().saturating_sub(1));
        for entry in &mut self.0 {
            (entry.replies, entry.is_answered) = (entry.replies.map(|_| 1), true);
        }
    }

    /// Has the next request of the same kind wait for a proof, although the last was answered.
    pub(crate) fn distrust(&mut self) {
        self.0.iter_mut().for_each(|entry| entry.is_answered = false);
    }

    /// Whether a reply of this kind could belong to a request that was given up.
    pub(crate) fn owes(&self, kind: K) -> bool {
        self.0.iter().any(|entry| entry.kind == kind && !entry.is_answered)
    }

    /// The most replies of this kind that may still come, doubles included.
    pub(crate) fn may_come(&self, kind: K) -> u32 {
        let entries = self.0.iter().filter(|entry| entry.kind == kind);
        entries.fold(0, |sum, entry| sum.saturating_add(entry.replies.unwrap_or(u32::MAX)))
    }

    /// The kinds of which a reply may still come, oldest first.
    pub(crate) fn kinds(&self) -> impl Iterator<Item = K> {
        self.0.iter().map(|entry| entry.kind)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::collections::VecDeque;

    #[test]
    fn a_marker_ends_what_came_before_it_and_not_its_own_kind() {
        let mut ledger = Ledger::default();
        ledger.asked('w', None);
        ledger.asked('m', Some(1));
        ledger.asked('m', Some(1));
        assert!(ledger.heard(|kind| kind == 'w') && ledger.owes('w'));
        assert!(ledger.heard(|kind| kind == 'm') && !ledger.owes('w') && ledger.owes('m'));
        assert!(ledger.heard(|kind| kind == 'm') && ledger.is_empty());
        assert!(!ledger.heard(|_| true));
    }

    #[test]
    fn a_device_that_never_answers_takes_up_no_more_room() {
        let mut ledger = Ledger::default();
        for _ in 0..1000 {
            ledger.asked('a', None);
            ledger.asked('m', Some(2));
            ledger.asked('b', None);
        }
        assert!(ledger.0.len() <= 4 && ledger.may_come('m') == 2000);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// Kinds 0 and 1 are counted. Each request is answered up to twice, at any later time.
        #[test]
        fn no_reply_is_ever_on_its_way_that_the_ledger_rules_out(
            steps in prop::collection::vec((0..4u8, 0..=2usize, 0..3usize), 0..60),
        ) {
            let (mut ledger, mut line) = (Ledger::default(), VecDeque::new());
            for (kind, copies, delivered) in steps {
                ledger.asked(kind, (kind < 2).then_some(2));
                line.extend(std::iter::repeat_n(kind, copies));
                for reply in line.drain(..delivered.min(line.len())) {
                    prop_assert!(ledger.heard(|kind| kind == reply));
                }
                prop_assert!(line.iter().all(|reply| ledger.owes(*reply)));
            }
        }
    }
}
