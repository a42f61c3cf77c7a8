//! The payload of an unwinding that is no failure.

use std::any::Any;
use std::fmt;

/// The payload with which a computation is cut short from outside: by a cancellation, by a timeout, or because its
/// continuation was dropped.
///
/// Code that catches panics should let this one go on:
///
/// ```
/// use fiberscope_runtime::Interruption;
/// use std::panic::{catch_unwind, resume_unwind};
///
/// match catch_unwind(|| "a job") {
///     Err(payload) if payload.is::<Interruption>() => resume_unwind(payload),
///     outcome => assert!(outcome.is_ok()),
/// }
/// ```
pub struct Interruption(Box<dyn Any + Send>);

impl Interruption {
    /// A payload to [`discontinue`](crate::Continuation::discontinue) with. Its handler knows it again by `reason`.
    pub fn payload(reason: impl Any + Send) -> Box<dyn Any + Send> {
        Box::new(Self(Box::new(reason)))
    }

    /// The reason in `payload`, if that is an interruption with a reason of this type.
    pub fn reason_in<R: Any>(payload: &(dyn Any + Send)) -> Option<&R> {
        payload.downcast_ref::<Self>()?.0.downcast_ref()
    }
}

impl fmt::Debug for Interruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Interruption").finish_non_exhaustive()
    }
}
