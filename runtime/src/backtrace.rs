//! The backtrace of a continuation, from inside the process.

use std::fmt;

use crate::continuation::Continuation;
use crate::switch::{self, SAVED_WORDS};
use crate::thread;

/// The frames of a suspended continuation. Printing it looks up their names.
#[derive(Clone)]
pub struct Backtrace(Vec<backtrace::Frame>);

struct Capture {
    first_sp: usize,
    last_sp: usize,
    frames: Vec<backtrace::Frame>,
}

impl<T, R> Continuation<T, R> {
    /// Its frames, from the `perform` out to the base of its outermost fiber. None of them runs.
    ///
    /// There are none if it can no longer be resumed.
    pub fn backtrace(&self) -> Backtrace {
        let outer = self.fiber();
        let (Some(innermost), Some(current), true) =
            (outer.innermost.get(), thread::current(), thread::may_run(outer))
        else {
            return Backtrace(Vec::new());
        };
        let mut capture = Capture {
            first_sp: innermost.saved_sp.get() + SAVED_WORDS,
            last_sp: outer.stack_base.get(),
            frames: Vec::new(),
        };
        // SAFETY: the chain is suspended, and `trace` only reads it.
        unsafe { switch::visit(outer, current, trace, (&raw mut capture).cast()) };
        Backtrace(capture.frames)
    }
}

/// Keeps the part of this thread's backtrace that is the chain's.
unsafe extern "sysv64" fn trace(capture: *mut ()) {
    // SAFETY: `backtrace` passes its own.
    let capture = unsafe { &mut *capture.cast::<Capture>() };
    backtrace::trace(|frame| {
        let sp = frame.sp().addr();
        if sp == capture.first_sp || !capture.frames.is_empty() {
            capture.frames.push(frame.clone());
        }
        sp != capture.last_sp
    });
}

impl Backtrace {
    /// The return address of each frame, innermost first.
    pub fn addresses(&self) -> impl ExactSizeIterator<Item = usize> {
        self.0.iter().map(|frame| frame.ip().addr())
    }
}

impl fmt::Display for Backtrace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let frames: Vec<backtrace::BacktraceFrame> = self.0.iter().cloned().map(Into::into).collect();
        let mut named = backtrace::Backtrace::from(frames);
        named.resolve();
        fmt::Debug::fmt(&named, f)
    }
}

impl fmt::Debug for Backtrace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
