//! Finds stalls in what is seen of each thread. A *stretch* is a run of sightings of one turn of a task.
//!
//! A stretch starts and ends halfway between two sightings. It is a stall if the time between its own sightings reaches the limit,
//! not counting waits for a processor, which are no fault of the task's.

use std::time::Duration;

use foldhash::HashMap;

/// How far the time of a blocked thread may lag.
pub(super) const CATCH_UP: Duration = Duration::from_millis(500);

/// What a thread does when it is seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Doing {
    Runs,
    /// It is asleep, and nothing says since when or until when.
    Sleeps,
    /// In these two it leaves its processor now, and its return will be told.
    Blocks,
    IsPreempted,
}

/// The time before a sighting in which nothing was seen of the thread.
#[derive(Clone, Copy, Default)]
pub(super) struct Gap {
    pub since: Duration,
    /// How much of that time the thread waited for a processor.
    pub delay: Duration,
}

/// A thread that is seen in a task.
pub(super) struct InTask<Stack> {
    pub turn: u64,
    pub is_counted: bool,
    pub doing: Doing,
    pub stack: Stack,
}

/// Some of a stall's time, spent in one stack.
pub(super) struct Part<Stack> {
    pub stack: Stack,
    pub start: Duration,
    pub length: Duration,
}

/// One stretch in which a task kept its thread. This is for the `fiberscope` command, and may change in any release.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stall {
    pub start: Duration,
    pub length: Duration,
    /// The parts of `length` in which the thread slept, and in which it waited for a processor.
    pub slept: Duration,
    pub delayed: Duration,
    /// The stretch is known to be one turn.
    pub is_one_turn: bool,
    /// The recording has ended first.
    pub is_unfinished: bool,
}

struct Stretch<Stack> {
    latest: InTask<Stack>,
    stall: Stall,
    /// The part of the stall's length that lies before the first sighting.
    lead: Duration,
    is_long: bool,
    /// The parts that have not been given out, as the stretch may yet prove short.
    parts: Vec<Part<Stack>>,
    longest_part: (Duration, Stack),
}

pub(super) struct Stalls<Stack> {
    limit: Duration,
    /// The most time that a thread runs between two sightings.
    period: Duration,
    by_thread: HashMap<u32, Stretch<Stack>>,
    /// What has been found, for the owner to take. A stall comes with the stack of its longest part.
    pub parts: Vec<Part<Stack>>,
    pub ended: Vec<(Stall, Stack)>,
    pub has_seen_task: bool,
}

impl<Stack: Clone> Stretch<Stack> {
    fn end(&self) -> Duration {
        self.stall.start + self.stall.length
    }

    fn is_off_processor(&self) -> bool {
        matches!(self.latest.doing, Doing::Blocks | Doing::IsPreempted)
    }

    /// Adds time in the latest stack.
    fn extend(&mut self, length: Duration, doing: Doing) {
        if length.is_zero() {
            return;
        }
        self.parts.push(Part { stack: self.latest.stack.clone(), start: self.end(), length });
        self.stall.length += length;
        match doing {
            Doing::IsPreempted => return self.stall.delayed += length,
            Doing::Sleeps | Doing::Blocks => self.stall.slept += length,
            Doing::Runs => {}
        }
        if length > self.longest_part.0 {
            self.longest_part = (length, self.latest.stack.clone());
        }
    }

    fn extend_to(&mut self, time: Duration, doing: Doing) {
        self.extend(time.saturating_sub(self.end()), doing);
    }

    /// Ends an absence from the processor. `woken` is when a blocked thread became ready.
    fn resume(&mut self, time: Duration, woken: Option<Duration>) {
        if self.is_off_processor() {
            self.extend_to(woken.unwrap_or(time).min(time), self.latest.doing);
            self.extend_to(time, Doing::IsPreempted);
            self.latest.doing = Doing::Runs;
        }
    }

    fn judge(&mut self, limit: Duration) {
        self.is_long |= self.stall.length.saturating_sub(self.stall.delayed + self.lead) >= limit;
    }
}

/// What a thread did just before it was seen `doing` this.
fn just_before(doing: Doing) -> Doing {
    if doing == Doing::Sleeps { Doing::Sleeps } else { Doing::Runs }
}

impl<Stack: Clone> Stalls<Stack> {
    pub fn new(limit: Duration, period: Duration) -> Self {
        Self {
            limit,
            period,
            by_thread: HashMap::default(),
            parts: Vec::new(),
            ended: Vec::new(),
            has_seen_task: false,
        }
    }

    /// Notes that the thread is seen at `time`, in a task or outside any.
    pub fn see(&mut self, tid: u32, time: Duration, gap: Gap, mut task: Option<InTask<Stack>>) {
        let half = time.saturating_sub(gap.since + gap.delay) / 2;
        if let Some(mut stretch) = self.by_thread.remove(&tid) {
            // The record of the thread's return may have been lost.
            stretch.resume(gap.since, None);
            stretch.judge(self.limit);
            stretch.extend(gap.delay, Doing::IsPreempted);
            match task.take_if(|task| task.turn == stretch.latest.turn) {
                Some(task) => {
                    stretch.extend(half, stretch.latest.doing);
                    stretch.latest = task;
                    stretch.extend_to(time, just_before(stretch.latest.doing));
                    stretch.judge(self.limit);
                    self.keep(tid, stretch);
                }
                None => {
                    stretch.extend(half.min(self.period), stretch.latest.doing);
                    self.close(stretch);
                }
            }
        }
        if let Some(latest) = task {
            let lead = half.min(self.period);
            let stall = Stall { start: time - lead, is_one_turn: latest.is_counted, ..Stall::default() };
            let longest_part = (Duration::ZERO, latest.stack.clone());
            let mut stretch =
                Stretch { latest, stall, lead, is_long: false, parts: Vec::new(), longest_part };
            stretch.extend(lead, just_before(stretch.latest.doing));
            self.has_seen_task = true;
            self.keep(tid, stretch);
        }
    }

    /// Notes that a thread is back on a processor. `woken` is when it became ready, if it had blocked.
    pub fn resume(&mut self, tid: u32, time: Duration, woken: Option<Duration>) {
        if let Some(mut stretch) = self.by_thread.remove(&tid) {
            stretch.resume(time, woken);
            stretch.judge(self.limit);
            self.keep(tid, stretch);
        }
    }

    /// Gives out the time up to `now` of the threads that have been blocked for long. One that blocked only lately may have
    /// been woken, and be waiting for a processor.
    pub fn catch_up(&mut self, now: Duration) {
        let is_blocked = |it: &&mut Stretch<Stack>| {
            it.latest.doing == Doing::Blocks && it.end() + self.limit.max(CATCH_UP) < now
        };
        for stretch in self.by_thread.values_mut().filter(is_blocked) {
            stretch.extend_to(now, Doing::Blocks);
            stretch.judge(self.limit);
            self.parts.append(&mut stretch.parts);
        }
    }

    pub fn finish(&mut self, now: Duration) {
        for (_, mut stretch) in std::mem::take(&mut self.by_thread) {
            stretch.resume(now, None);
            stretch.judge(self.limit);
            stretch.stall.is_unfinished = true;
            self.close(stretch);
        }
    }

    fn keep(&mut self, tid: u32, mut stretch: Stretch<Stack>) {
        if stretch.is_long {
            self.parts.append(&mut stretch.parts);
        }
        self.by_thread.insert(tid, stretch);
    }

    fn close(&mut self, mut stretch: Stretch<Stack>) {
        if stretch.is_long {
            self.parts.append(&mut stretch.parts);
            self.ended.push((stretch.stall, stretch.longest_part.1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// Sees thread 1 at `time`, with a gap of 2 ms. Turn 0 is outside any task.
    fn see(stalls: &mut Stalls<&'static str>, time: u64, turn: u64, doing: Doing, stack: &'static str) {
        let task = (turn != 0).then_some(InTask { turn, is_counted: true, doing, stack });
        stalls.see(1, ms(time), Gap { since: ms(time - 2), delay: Duration::ZERO }, task);
    }

    fn time_in(stalls: &Stalls<&str>, stack: &str) -> Duration {
        stalls.parts.iter().filter(|part| part.stack == stack).map(|part| part.length).sum()
    }

    #[test]
    fn a_turn_that_computes_and_sleeps_is_one_stall_and_its_parts_add_up() {
        let mut stalls = Stalls::new(ms(10), ms(2));
        see(&mut stalls, 100, 7, Doing::Runs, "work");
        see(&mut stalls, 102, 7, Doing::Runs, "work");
        see(&mut stalls, 104, 7, Doing::Blocks, "sleep");
        stalls.resume(1, ms(167), Some(ms(164)));
        see(&mut stalls, 169, 8, Doing::Runs, "other");
        let stall = Stall {
            start: ms(99),
            length: ms(69),
            slept: ms(60),
            delayed: ms(3),
            is_one_turn: true,
            is_unfinished: false,
        };
        stalls.finish(ms(170));
        assert_eq!(stalls.ended, [(stall, "sleep")]);
        assert_eq!(["work", "sleep", "other"].map(|stack| time_in(&stalls, stack)), [ms(4), ms(65), ms(0)]);
    }

    #[test]
    fn short_turns_and_waits_for_a_processor_are_no_stalls() {
        let mut stalls = Stalls::new(ms(10), ms(2));
        (1..50).for_each(|step| see(&mut stalls, 2 * step, 1 + step / 5, Doing::Runs, "yields"));
        see(&mut stalls, 100, 70, Doing::IsPreempted, "starved");
        stalls.resume(1, ms(200), None);
        see(&mut stalls, 202, 71, Doing::Blocks, "woken at once");
        stalls.resume(1, ms(300), Some(ms(203)));
        see(&mut stalls, 302, 0, Doing::Runs, "");
        assert!(stalls.ended.is_empty() && stalls.parts.is_empty() && stalls.has_seen_task);
    }

    #[test]
    fn a_thread_that_never_wakes_has_an_unfinished_stall() {
        let mut stalls = Stalls::new(ms(10), ms(2));
        see(&mut stalls, 100, 7, Doing::Blocks, "lock");
        stalls.catch_up(ms(700));
        assert_eq!(time_in(&stalls, "lock"), ms(601));
        stalls.finish(ms(800));
        assert!(
            matches!(stalls.ended[..], [(Stall { is_unfinished: true, length, .. }, "lock")] if length == ms(701))
        );
    }
}
