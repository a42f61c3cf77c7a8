//! Reads channels and timers, and the `sudog`s by which a goroutine waits on channels.

use foldhash::{HashMap, HashSet};

use super::layout::{Layout, slices_in};
use super::pclntab::Pclntab;
use super::types::{Structure, Types};
use crate::target::memory::Cache;
use crate::target::source::BATCH;
use crate::walk::Memory;

/// No `select` has more cases than this.
const MAX_CASES: usize = 1 << 16;
/// Enough bytes for a `sudog`, a channel or a timer.
pub(super) const RECORD: u64 = 112;

/// Offsets in the runtime's structures.
pub(super) struct ChannelLayout {
    /// In a `sudog`: its channel, and the `sudog` of the next case.
    channel: u64,
    next_case: u64,
    /// In a channel, which starts with its length and its capacity.
    element: u64,
    receivers: u64,
    senders: u64,
    /// From Go 1.23 on, a channel points to the timer that feeds it.
    timer: Option<u64>,
    /// In a timer.
    when: u64,
    /// Before Go 1.23: a timer's status, and the deadline that it has if that says it was modified.
    modification: Option<(u64, u64)>,
    timer_lists: Option<TimerLists>,
    pub base_of_names: Option<u64>,
}

/// Before Go 1.23, and in a module that declares such a version, a channel's timer is found only in some processor's list.
struct TimerLists {
    /// The globals, one of which is the slice of all processors.
    globals: Vec<u64>,
    /// In a processor: its id, and its slice of timers, each element of which has `stride` bytes and starts with a pointer.
    id: u64,
    timers: u64,
    stride: u64,
    /// In a timer.
    argument: u64,
}

/// One channel that a goroutine waits on.
#[derive(Clone, Copy)]
pub(super) struct Case {
    /// The index of the goroutine among those that were asked about.
    pub goroutine: usize,
    pub sudog: u64,
    pub channel: u64,
}

pub(super) struct Channel {
    pub len: u64,
    pub capacity: u64,
    /// The address of the descriptor of the elements' type.
    pub element: u64,
    pub is_sending: bool,
    pub timer: u64,
}

impl ChannelLayout {
    pub fn read(table: &Pclntab, layout: &Layout) -> Option<Self> {
        let types = layout.types(table);
        let g = types.structure(types.g)?;
        let (sudog, timer) = (types.behind(g.field("waiting")?)?, types.behind(g.field("timer")?)?);
        let (channel, pointer) = (types.made_in(table, "runtime.makechan", "dataqsiz")?, sudog.field("c")?);
        Some(Self {
            // From Go 1.26 on this field is two words, of which the collector may blank the first.
            channel: pointer.offset.wrapping_add(types.size(pointer.of_type)?.checked_sub(8)?),
            next_case: sudog.offset("waitlink")?,
            element: channel.offset("elemtype")?,
            receivers: channel.offset("recvq")?,
            senders: channel.offset("sendq")?,
            timer: channel.offset("timer"),
            when: timer.offset("when")?,
            modification: timer.offset("status").zip(timer.offset("nextwhen")),
            timer_lists: TimerLists::read(table, types, &timer),
            base_of_names: types.base_of_names(table),
        })
    }

    /// The cases of the goroutines whose first `sudog`s these are, sorted by goroutine.
    pub fn cases(&self, memory: &mut Cache, firsts: impl Iterator<Item = (usize, u64)>) -> Vec<Case> {
        let (mut next, mut cases) = (Vec::from_iter(firsts), Vec::<Case>::new());
        let mut seen: HashSet<u64> = HashSet::default();
        for round in 0..MAX_CASES {
            // A list that is being changed, or is damaged, may run in a circle. Few others are this long.
            next.retain(|&(_, sudog)| sudog != 0 && (round < 8 || seen.insert(sudog)));
            if next.is_empty() {
                break;
            }
            memory.clear();
            memory.prefetch(next.iter().map(|&(_, sudog)| sudog..sudog.saturating_add(RECORD)));
            for (goroutine, link) in &mut next {
                let (goroutine, sudog) = (*goroutine, *link);
                let [channel, following] = [self.channel, self.next_case]
                    .map(|offset| memory.read_word(sudog.wrapping_add(offset)).unwrap_or(0));
                *link = following;
                if channel != 0 {
                    cases.push(Case { goroutine, sudog, channel });
                }
            }
        }
        cases.sort_by_key(|case| case.goroutine);
        cases
    }

    pub fn channel(&self, memory: &mut Cache, Case { sudog, channel, .. }: Case) -> Option<Channel> {
        let [len, capacity] = memory.read_words(channel)?;
        let mut word = |offset: u64| memory.read_word(channel.wrapping_add(offset));
        let (receiver, sender) = (word(self.receivers)?, word(self.senders)?);
        // A channel has waiters of both kinds only if they are two cases of one `select`.
        let is_sending = sender != 0 && (receiver == 0 || sender == sudog);
        Some(Channel {
            len,
            capacity,
            element: word(self.element)?,
            is_sending,
            timer: self.timer.map_or(Some(0), word)?,
        })
    }

    /// When a timer fires, in nanoseconds of the monotonic clock. `None` if it has been stopped.
    pub fn deadline(&self, memory: &mut Cache, timer: u64) -> Option<u64> {
        const STOPPED: [u32; 4] = [0, 3, 4, 5];
        const MODIFIED: [u32; 2] = [7, 8];
        let mut word = |offset: u64| memory.read_word(timer.checked_add(offset).filter(|_| timer != 0)?);
        let when = match self.modification {
            Some((status, _)) if STOPPED.contains(&(word(status)? as u32)) => return None,
            Some((status, next_when)) if MODIFIED.contains(&(word(status)? as u32)) => next_when,
            _ => self.when,
        };
        word(when).filter(|when| (1..i64::MAX.cast_unsigned()).contains(when))
    }

    /// The deadlines of the timers that feed channels, by channel, if the channels do not point to those.
    pub fn deadlines_by_channel(&self, memory: &mut Cache, bias: u64) -> HashMap<u64, u64> {
        let mut deadlines: HashMap<u64, u64> = HashMap::default();
        let Some(lists) = &self.timer_lists else { return deadlines };
        let processors = lists.globals.iter().find_map(|list| {
            let all = pointers_in(memory, (list.wrapping_add(bias), 8), 4096);
            let is_numbered = (0..).zip(&all).all(|(index, processor): (u32, &u64)| {
                memory.read_array(processor.wrapping_add(lists.id)) == Some(index.to_le_bytes())
            });
            (is_numbered && !all.is_empty()).then_some(all)
        });
        for processor in processors.into_iter().flatten() {
            for timers in pointers_in(memory, (processor.wrapping_add(lists.timers), lists.stride), 1 << 24)
                .chunks(BATCH)
            {
                memory.clear();
                memory.prefetch(timers.iter().map(|&timer| timer..timer.saturating_add(RECORD)));
                for &timer in timers {
                    deadlines.extend(
                        memory
                            .read_word(timer.wrapping_add(lists.argument))
                            .zip(self.deadline(memory, timer)),
                    );
                }
            }
        }
        deadlines
    }
}

impl TimerLists {
    fn read(table: &Pclntab, types: Types<'_>, timer: &Structure) -> Option<Self> {
        const RESIZE: &str = "runtime.procresize";
        let processor = types.made_in(table, RESIZE, "timers")?;
        let timers = processor.field("timers")?;
        // From Go 1.23 on the slice is inside a structure, and has each timer's deadline too.
        let heap = types.structure(timers.of_type).and_then(|it| it.offset("heap"));
        Some(Self {
            globals: slices_in(&table.function_named(RESIZE)?.instructions()),
            id: processor.offset("id")?,
            timers: timers.offset + heap.unwrap_or(0),
            stride: if heap.is_some() { 16 } else { 8 },
            // The argument is an interface: a type, and then the channel.
            argument: timer.offset("arg")? + 8,
        })
    }
}

/// The first word of each element of the slice at `address`. Empty if there are more than `most`.
fn pointers_in(memory: &mut Cache, (address, stride): (u64, u64), most: u64) -> Vec<u64> {
    let [start, len] = memory.read_words(address).filter(|&[_, len]| len <= most).unwrap_or_default();
    (0..len).map_while(|index| memory.read_word(start.wrapping_add(stride * index))).collect()
}
