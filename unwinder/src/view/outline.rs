//! Divides a stack into the user's frames, the runs of frames that can be folded, and boundaries.

use std::cmp::Reverse;

use crate::model::Owner;
use crate::runtimes;
use crate::runtimes::owner::owner_at;
use crate::symbols::{Frame, Stack};

/// One piece of a stack.
#[derive(Clone, Copy, Debug)]
pub enum Part<'a> {
    /// A frame to show, and its index in the stack.
    Frame(usize, &'a Frame),
    /// The library frames at the top of the stack: what the innermost user frame has called.
    Callee(&'a [Frame]),
    /// Library frames between two user frames, such as a sort that calls back.
    Between(&'a [Frame]),
    /// The base of a fiber, with the boundary's index, counted from the innermost.
    Boundary(usize),
    /// Where a fiber switched to the system stack to call external code. The parts before this one are on the system stack.
    ExternalCall,
}

/// The parts of `stack`, innermost first. With `full`, every frame is a [`Part::Frame`].
///
/// Otherwise the library frames that only start a thread or a fiber, or switch to a fiber, are left out.
/// A guessed frame is never folded, nor is the frame at which a walk failed.
pub fn outline(stack: &Stack, full: bool) -> Vec<Part<'_>> {
    let frames = &stack.frames;
    let is_users = |index: usize| matches!(owner_at(frames, index), Owner::User | Owner::Dependency);
    let full = full || !(0..frames.len()).any(is_users);

    let mut parts: Vec<Part<'_>> = Vec::new();
    let (mut run_start, mut boundaries) = (0, 0);
    for (index, frame) in frames.iter().enumerate() {
        let failed_here = index + 1 == frames.len() && !stack.end.is_complete();
        let shown = full || is_users(index) || frame.guessed || failed_here;
        if !shown && !frame.boundary {
            continue;
        }
        let run = &frames[run_start..index + usize::from(!shown)];
        match parts.last() {
            _ if run.is_empty() => {}
            None => parts.push(Part::Callee(run)),
            Some(Part::Frame(..)) if shown => parts.push(Part::Between(run)),
            Some(_) => {}
        }
        run_start = index + 1;
        if shown {
            parts.push(Part::Frame(index, frame));
        }
        if frame.boundary {
            let is_external = frame.function.as_deref().is_some_and(runtimes::is_external_call);
            parts.push(if is_external { Part::ExternalCall } else { Part::Boundary(boundaries) });
            boundaries += 1;
        }
    }
    parts
}

/// As [`outline`], but a thread with nothing but library frames is folded too.
pub fn thread_outline(stack: &Stack, full: bool) -> Vec<Part<'_>> {
    let frames = &stack.frames;
    let can_fold = |index: usize| {
        matches!(owner_at(frames, index), Owner::System | Owner::Runtime)
            && !frames[index].guessed
            && !frames[index].boundary
    };
    if !full && stack.end.is_complete() && !frames.is_empty() && (0..frames.len()).all(can_fold) {
        return vec![Part::Callee(frames)];
    }
    outline(stack, full)
}

/// Folds recursion: splits `parts` into runs, each with how often it repeats in a row. A part that does not repeat has 1.
pub fn repeats<'a, 'b>(mut parts: &'b [Part<'a>]) -> impl Iterator<Item = (&'b [Part<'a>], usize)> {
    const LONGEST_ROUND: usize = 64;
    let is_same = |(a, b): &(&Part<'_>, &Part<'_>)| match (a, b) {
        (Part::Frame(_, a), Part::Frame(_, b)) => a == b,
        (Part::Between(a), Part::Between(b)) => a == b,
        _ => false,
    };
    std::iter::from_fn(move || {
        let times = |len: usize| 1 + parts.iter().zip(&parts[len..]).take_while(is_same).count() / len;
        let longest =
            if matches!(parts.first()?, Part::Frame(..)) { LONGEST_ROUND.min(parts.len() / 2) } else { 0 };
        // Fold one part that occurs twice, but a longer run only from three times: twice is easier to read in full.
        let rounds = (1..=longest)
            .map(|len| (len, times(len)))
            .filter(|&(len, times)| times > 2 || (len, times) == (1, 2));
        // Take the run whose repeats cover the most parts, rounded down to a power of two. On a tie, take the shortest.
        let (len, times) =
            rounds.min_by_key(|&(len, times)| (Reverse((len * times).ilog2()), len)).unwrap_or((1, 1));
        let round = &parts[..len];
        parts = &parts[len * times..];
        Some((round, times))
    })
}
