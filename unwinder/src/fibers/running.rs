//! Which stacks the threads are on.

use super::context::{Context, ThreadStack};
use crate::cfi::row::Rule;
use crate::walk::{Frame, Tables};

/// The rsp of each frame of every thread. Both lists are sorted.
#[derive(Default)]
pub(crate) struct Running {
    surely: Vec<u64>,
    /// The frames beyond a guessed parent, from walks that went on to reach their thread's root.
    by_guess: Vec<u64>,
}

impl Running {
    pub fn of(cx: &Context<'_>) -> Self {
        let mut running = Self::default();
        for ThreadStack { frames, .. } in &cx.threads {
            let guess = frames.windows(2).position(|pair| pair[0].boundary && pair[1].guessed);
            let (sure, guessed) = frames.split_at(guess.map_or(frames.len(), |base| base + 1));
            running.surely.extend(sure.iter().map(|frame| frame.sp));
            if guessed.last().is_some_and(|last| is_root(cx, last)) {
                running.by_guess.extend(guessed.iter().map(|frame| frame.sp));
            }
        }
        running.surely.sort_unstable();
        running.by_guess.sort_unstable();
        running
    }

    /// Whether a thread certainly has a frame whose rsp is in `sp..=base`.
    pub fn surely_on(&self, sp: u64, base: u64) -> bool {
        has_frame_in(&self.surely, sp, base)
    }

    pub fn by_guess_on(&self, sp: u64, base: u64) -> bool {
        has_frame_in(&self.by_guess, sp, base)
    }
}

fn has_frame_in(frames: &[u64], sp: u64, base: u64) -> bool {
    frames.get(frames.partition_point(|&other| other < sp)).is_some_and(|&other| other <= base)
}

/// Whether `frame` is in the code that starts a thread.
pub(crate) fn is_root(cx: &Context<'_>, frame: &Frame) -> bool {
    let found = cx.modules.find(frame.instruction()).filter(|_| !frame.boundary);
    let row = found.and_then(|(table, bias)| table.known_row(frame.instruction().wrapping_sub(bias)));
    row.is_some_and(|row| row.return_address == Rule::Undefined)
}
