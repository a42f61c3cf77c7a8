//! Threads that run jobs which block.

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

const MAX_THREADS: usize = 64;
/// How long a thread stays with nothing to do.
const MAX_IDLE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

pub(super) struct Pool {
    state: Mutex<PoolState>,
    has_job: Condvar,
}

struct PoolState {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

impl Pool {
    pub const fn new() -> Self {
        let state = Mutex::new(PoolState { jobs: VecDeque::new(), threads: 0, idle: 0 });
        Self { state, has_job: Condvar::new() }
    }

    fn lock(&self) -> MutexGuard<'_, PoolState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn submit(&'static self, job: Job) -> io::Result<()> {
        let mut state = self.lock();
        if state.jobs.len() >= state.idle && state.threads < MAX_THREADS {
            match thread::Builder::new().name("spawn_blocking".into()).spawn(|| self.work()) {
                Ok(_) => state.threads += 1,
                Err(error) if state.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        state.jobs.push_back(job);
        self.has_job.notify_one();
        Ok(())
    }

    fn work(&self) {
        loop {
            let mut state = self.lock();
            state.idle += 1;
            let waited = self.has_job.wait_timeout_while(state, MAX_IDLE, |state| state.jobs.is_empty());
            let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
            state.idle -= 1;
            let Some(job) = state.jobs.pop_front() else { return state.threads -= 1 };
            drop(state);
            // A value that nobody waits for any more is dropped here, and that can panic too.
            let _ = panic::catch_unwind(AssertUnwindSafe(job));
        }
    }
}
