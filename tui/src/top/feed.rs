//! The thread that reads the target. It takes snapshots or samples, whichever the screen shows.
//!
//! A process can have only one tracer, so where bpf is forbidden, snapshots and sampling cannot run at once.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use fiberscope_unwinder::sample::{Engine, Options, Recording};
use fiberscope_unwinder::snapshot::Target;
use fiberscope_unwinder::target::Error;
use fiberscope_unwinder::view::{Pace, Profile, is_live};

use super::list::MAX_MEMBERS;
use super::state::Need;
use super::{Board, Event, Flame, History};

const INTERVAL: Duration = Duration::from_secs(1);
const FLAME_INTERVAL: Duration = Duration::from_millis(500);
/// Samples per second with ptrace. At this rate the stops take about 1% of a busy thread's time.
const PTRACE_FREQUENCY: u32 = 49;

pub(super) struct Feed<S> {
    target: Target,
    pace: Pace,
    history: History,
    next_snapshot: Instant,
    needs: Receiver<Need>,
    send: S,
}

impl<S: Fn(Event)> Feed<S> {
    pub fn new(target: Target, pace: Pace, needs: Receiver<Need>, send: S) -> Self {
        Self { target, pace, history: History::default(), next_snapshot: Instant::now(), needs, send }
    }

    pub fn board(&mut self) -> Result<Arc<Board>, Error> {
        let start = Instant::now();
        self.next_snapshot = start + INTERVAL;
        let mut board = Board::new(self.pace.snapshot(&mut self.target)?, &mut self.history);
        board.interval = is_live(&board.snapshot).then(|| self.pace.end_round().max(INTERVAL));
        self.next_snapshot = start + board.interval.unwrap_or_default();
        Ok(Arc::new(board))
    }

    /// Sends snapshots or samples until the process exits or the view closes.
    pub fn run(mut self, pid: u32, is_live: bool) {
        let mut need = Some(Need::Snapshots);
        while let Some(now) = need {
            need = match now {
                Need::Variables => self.variables(),
                _ if !is_live => self.needs.recv().ok(),
                Need::Nothing => self.needs.recv().ok(),
                Need::Snapshots => self.snapshots(),
                Need::Samples => self.samples(pid),
            };
        }
    }

    /// Takes one snapshot with variables, which needs a stop.
    fn variables(&mut self) -> Option<Need> {
        self.target.read_locals(MAX_MEMBERS);
        let snapshot = self.target.snapshot_with_short_stop();
        self.target.read_locals(0);
        (self.send)(match snapshot {
            Ok(snapshot) => {
                let board = Board::new(snapshot, &mut self.history);
                Event::Board(Arc::new(Board {
                    interval: is_live(&board.snapshot).then_some(INTERVAL),
                    has_variables: true,
                    ..board
                }))
            }
            Err(error) => Event::Notice(format!("No variables: {error}")),
        });
        self.needs.recv().ok()
    }

    /// Takes snapshots until the screen needs something else, and returns that need.
    fn snapshots(&mut self) -> Option<Need> {
        self.pace.forget_work();
        loop {
            // The next snapshot may be a minute away, so wake up meanwhile to notice if the target has exited.
            match self
                .needs
                .recv_timeout(self.next_snapshot.saturating_duration_since(Instant::now()).min(INTERVAL))
            {
                Err(RecvTimeoutError::Timeout)
                    if Instant::now() < self.next_snapshot && !self.target.has_exited() =>
                {
                    continue;
                }
                Err(RecvTimeoutError::Timeout) => {}
                other => return other.ok(),
            }
            match self.board() {
                Ok(board) => (self.send)(Event::Board(board)),
                Err(Error::Exited { .. } | Error::NoSuchProcess { .. }) => return self.exited(),
                Err(error) => (self.send)(Event::Notice(format!("No new snapshot: {error}"))),
            }
        }
    }

    fn samples(&mut self, pid: u32) -> Option<Need> {
        let attach = |engine: Engine, frequency: Option<NonZeroU32>| {
            let mut options = Options::default();
            (options.engine, options.frequency) = (Some(engine), frequency);
            Recording::attach(pid, &options)
        };
        let mut recording = match attach(Engine::Bpf, None)
            .or_else(|_| attach(Engine::Ptrace, NonZeroU32::new(PTRACE_FREQUENCY)))
        {
            Ok(recording) => recording,
            Err(Error::Exited { .. } | Error::NoSuchProcess { .. }) => return self.exited(),
            Err(error) => {
                (self.send)(Event::NoSamples(format!("No samples: {error}.")));
                return Some(Need::Nothing);
            }
        };
        let (start, mut interval) = (Instant::now(), FLAME_INTERVAL);
        loop {
            match self.needs.recv_timeout(interval) {
                Err(RecvTimeoutError::Timeout) => {}
                other => return other.ok(),
            }
            let (has_exited, before) = (recording.wait(Duration::ZERO), Instant::now());
            let mut profile = Profile::of_samples(&recording.profile());
            profile.duration = start.elapsed();
            (self.send)(Event::Flame(Arc::new(Flame::new(profile))));
            interval = FLAME_INTERVAL.max(before.elapsed() * 5);
            if has_exited {
                return self.exited();
            }
        }
    }

    fn exited(&self) -> Option<Need> {
        (self.send)(Event::Exited);
        None
    }
}
