//! Marks what one goroutine that can run refers to.

use std::ops::Range;

use foldhash::HashMap;

use super::marker::Marker;
use crate::runtimes::go::goroutine::{Goroutine, status};
use crate::runtimes::go::layout::Layout;
use crate::runtimes::go::pclntab::Pclntab;
use crate::runtimes::go::stack_maps::{self, GoFrame, StackObject, stack_objects};
use crate::target::source::{word_at, words};

/// Go's own limit on the size of a stack, and ours on the length of a list of defers.
const MAX_STACK: u64 = 1 << 30;
const MAX_DEFERS: usize = 1 << 20;

/// The live pointers and the stack objects of a frame.
type FrameMap = (Vec<u64>, Vec<StackObject>);

pub(super) struct Scanner<'a> {
    pub table: &'a Pclntab,
    pub layout: &'a Layout,
    pub bias: u64,
    /// By the address in the file at which a frame goes on.
    pub maps: HashMap<u64, Option<FrameMap>>,
}

impl Scanner<'_> {
    /// `stack` is the part of the goroutine's stack that is in use.
    pub fn scan(&mut self, marker: &mut Marker<'_>, goroutine: &Goroutine, stack: Range<u64>) {
        let mut bytes = vec![0; stack.end.saturating_sub(stack.start).min(MAX_STACK) as usize];
        marker.has_gaps |= marker.memory.read(stack.start, &mut bytes).is_none();
        let mut own_words: Vec<u64> = Vec::new();
        marker.heap.pointer_words(
            marker.memory,
            marker.heap.object(goroutine.address).map_or(0, |it| it.start),
            &mut own_words,
        );
        let mut pointers = Vec::from_iter(own_words.into_iter().map(|word| marker.word(word)));
        // A record of a `defer` may be on the stack, where no map has it.
        let ([_, closure, link], mut record) =
            (self.layout.in_defer, marker.word(goroutine.address + self.layout.defers));
        for _ in 0..MAX_DEFERS {
            if record == 0 {
                break;
            }
            pointers.extend([record, marker.word(record.wrapping_add(closure))]);
            record = marker.word(record.wrapping_add(link));
        }
        let is_at_call =
            goroutine.sp == stack.start && (goroutine.is_waiting() || goroutine.status == status::IN_SYSCALL);
        let objects = is_at_call.then(|| self.add_live_pointers(goroutine, &bytes, &mut pointers)).flatten();
        if objects.is_none() {
            pointers.extend(words(stack.start, &bytes).map(|(_, word)| word));
        }
        let mut objects = objects.unwrap_or_default();
        objects.sort_unstable_by_key(|object| object.range.end);
        while let Some(pointer) = pointers.pop() {
            marker.mark(pointer);
            let offset = pointer.wrapping_sub(stack.start);
            let place = objects.partition_point(|object| object.range.end <= offset);
            if let Some(StackObject { range, pointer_bytes }) =
                objects.get_mut(place).filter(|it| it.range.contains(&offset))
            {
                let unread = range.start..range.start + std::mem::take(pointer_bytes);
                pointers.extend(unread.step_by(8).map(|offset| word_at(&bytes, offset as usize)));
            }
        }
    }

    /// Adds the pointers that the stack maps have, and gives the stack objects by their offsets in `stack`. `None` if some
    /// frame has no map.
    fn add_live_pointers(
        &mut self,
        goroutine: &Goroutine,
        stack: &[u8],
        pointers: &mut Vec<u64>,
    ) -> Option<Vec<StackObject>> {
        let mut all: Vec<StackObject> = Vec::new();
        for frame in stack_maps::frames((self.table, self.bias), stack, (goroutine.pc, goroutine.sp), true) {
            if frame.function.name() == b"runtime.goexit" {
                return Some(all);
            }
            let (live, objects) = self.maps.entry(frame.pc).or_insert_with(|| map_of(frame)).as_ref()?;
            let base = frame.sp - goroutine.sp;
            pointers.extend(live.iter().map(|offset| word_at(stack, (base + offset) as usize)));
            all.extend(
                objects
                    .iter()
                    .map(|it| StackObject { range: base + it.range.start..base + it.range.end, ..*it }),
            );
        }
        None
    }
}

fn map_of(frame: GoFrame<'_>) -> Option<FrameMap> {
    /// The frames under which others have pointers that no map shows.
    const IRREGULAR: [&[u8]; 4] =
        [b"reflect.makeFuncStub", b"reflect.methodValueCall", b"runtime.cgocallback", b"runtime.call"];
    let is_regular =
        !frame.is_injected() && !IRREGULAR.iter().any(|start| frame.function.name().starts_with(start));
    Some((frame.live_pointers().filter(|_| is_regular)?, stack_objects(frame.function, frame.size)))
}
