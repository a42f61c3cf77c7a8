//! What a thread or a task waits for.

use std::sync::Arc;
use std::time::Duration;

use super::Site;

/// What a continuation waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wait {
    /// The sort of thing, such as `socket`.
    pub kind: Arc<str>,
    /// Which one of that kind.
    pub id: Option<u64>,
    /// Where that thing was created.
    pub created_at: Option<Arc<Site>>,
    /// It has waited at least this long.
    pub duration: Option<Duration>,
    pub(crate) detail: Detail,
}

impl Wait {
    pub(crate) fn new(kind: Arc<str>, id: Option<u64>) -> Self {
        Self { kind, id, created_at: None, duration: None, detail: Detail::None }
    }

    /// Keeps what is true of `other` too: the longest duration, and the earliest end.
    pub(crate) fn narrow(&mut self, other: &Self) {
        self.id.take_if(|id| Some(*id) != other.id);
        self.duration = self.duration.max(other.duration);
        self.detail = self.detail.min(other.detail);
    }

    /// The same for each pair that has both.
    pub(crate) fn narrow_each(all: &mut [Option<Self>], others: &[Option<Self>]) {
        let pairs = all.iter_mut().zip(others).filter_map(|(wait, other)| wait.as_mut().zip(other.as_ref()));
        pairs.for_each(|(wait, other)| wait.narrow(other));
    }
}

/// What else is known of a [`Wait`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Detail {
    None,
    /// The id is the thing's address.
    Address,
    /// It ends in this many milliseconds, or should have ended that long ago.
    Due(i64),
}

impl Detail {
    pub fn due(deadline: Duration, now: Duration) -> Self {
        let [deadline, now] = [deadline, now].map(|time| i64::try_from(time.as_millis()).unwrap_or(i64::MAX));
        Self::Due(deadline - now)
    }
}
