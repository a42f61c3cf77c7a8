//! Waiting for other threads. Each wakes a task by ringing an eventfd.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::FromRawFd;
use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::sync::mpsc::{self, RecvError, SendError, TryRecvError};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use std::{fmt, thread};

use super::descriptor::Async;

/// The threads for [`spawn_blocking`]: how many at most, and how long one stays with nothing to do.
const MAX_THREADS: usize = 64;
const MAX_IDLE: Duration = Duration::from_secs(10);

/// It rings once more when it is dropped.
struct Bell(Arc<File>);

/// A task's end of a [`Bell`].
struct Listener(Async<Arc<File>>);

fn new_bell(kind: &'static str) -> io::Result<(Bell, Listener)> {
    // SAFETY: a plain system call, whose descriptor is ours.
    let file = Arc::new(unsafe {
        match libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) {
            ..0 => return Err(io::Error::last_os_error()),
            descriptor => File::from_raw_fd(descriptor),
        }
    });
    Ok((Bell(file.clone()), Listener(Async::ready_made(file, kind))))
}

fn ring(mut eventfd: &File) {
    // It fails only if it has rung already.
    let _ = eventfd.write(&1_u64.to_ne_bytes());
}

impl Drop for Bell {
    fn drop(&mut self) {
        ring(&self.0);
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        ring(&self.0);
    }
}

impl Listener {
    /// Calls `poll` now, and after each ring, until it is ready.
    fn wait_for<T>(&self, mut poll: impl FnMut() -> Poll<T>) -> io::Result<T> {
        self.0.read_with(|file| {
            let has_rung = (&**file).read(&mut [0; 8]).is_ok();
            let Poll::Ready(value) = poll() else { return Err(ErrorKind::WouldBlock.into()) };
            // Once it is read, epoll tells no other task of that ring, and there may be more for those.
            if has_rung {
                ring(file);
            }
            Ok(value)
        })
    }
}

/// A queue with no bound, into which any thread can send to the tasks of this one. It takes a descriptor.
///
/// ```
/// use fiberscope_runtime::{sync, task};
///
/// let heard = task::run(|| {
///     let (sender, receiver) = sync::remote_channel().unwrap();
///     std::thread::spawn(move || sender.send("stop"));
///     receiver.recv()
/// });
/// assert_eq!(heard.unwrap(), Ok("stop"));
/// ```
pub fn remote_channel<T>() -> io::Result<(RemoteSender<T>, RemoteReceiver<T>)> {
    let ((sender, values), (bell, listener)) = (mpsc::channel(), new_bell("thread")?);
    Ok((RemoteSender { sender, bell: Arc::new(bell) }, RemoteReceiver { values, listener }))
}

/// The end of a [`remote_channel`] that can go to other threads.
pub struct RemoteSender<T> {
    sender: mpsc::Sender<T>,
    /// Dropped second, so that whoever hears the last ring finds the channel closed.
    bell: Arc<Bell>,
}

/// The end of a [`remote_channel`] that tasks wait on.
pub struct RemoteReceiver<T> {
    values: mpsc::Receiver<T>,
    listener: Listener,
}

impl<T> RemoteSender<T> {
    /// Adds `value`, without waiting. Gives it back if the receiver is gone.
    pub fn send(&self, value: T) -> Result<(), SendError<T>> {
        self.sender.send(value).inspect(|()| ring(&self.bell.0))
    }
}

impl<T> Clone for RemoteSender<T> {
    fn clone(&self) -> Self {
        Self { sender: self.sender.clone(), bell: self.bell.clone() }
    }
}

impl<T> RemoteReceiver<T> {
    /// Waits for the next value. Fails if there is none and every sender is gone.
    ///
    /// Where a task cannot wait, as outside [`run`](super::task::run), this blocks the thread.
    pub fn recv(&self) -> Result<T, RecvError> {
        let poll = || match self.values.try_recv() {
            Err(TryRecvError::Empty) => Poll::Pending,
            other => Poll::Ready(other.map_err(|_| RecvError)),
        };
        self.listener.wait_for(poll).unwrap_or_else(|_| self.values.recv())
    }
}

impl<T> fmt::Debug for RemoteSender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteSender").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for RemoteReceiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteReceiver").finish_non_exhaustive()
    }
}

/// Polls a future to its end, and lets other tasks run while it is pending. Its waker works from any thread.
///
/// A future that needs a runtime of its own, as tokio's sockets and timers do, still needs that.
///
/// # Panics
///
/// If the future is pending where [`sleep`](super::task::sleep) would panic, or there is no descriptor to spare.
#[track_caller]
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    let mut future = pin!(future.into_future());
    let output = new_bell("future").and_then(|(bell, listener)| {
        let waker = Waker::from(Arc::new(bell));
        listener.wait_for(|| future.as_mut().poll(&mut Context::from_waker(&waker)))
    });
    match output {
        Ok(output) => output,
        Err(error) => panic!("cannot wait for a future: {error}"),
    }
}

/// Runs `f` on one of up to 64 other threads, and lets other tasks run until it has returned.
///
/// A cancellation or a timeout ends the wait, but not `f`.
///
/// # Panics
///
/// If `f` does, or if there is no thread or descriptor to be had.
#[track_caller]
pub fn spawn_blocking<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> T {
    match on_other_thread(f) {
        Ok(value) => value,
        Err(error) => {
            panic!("cannot hand work to another thread: {error}; check `ulimit -n` and `ulimit -u`")
        }
    }
}

pub(super) fn on_other_thread<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (sender, receiver) = remote_channel()?;
    POOL.submit(Box::new(move || drop(sender.send(panic::catch_unwind(AssertUnwindSafe(f))))))?;
    Ok(receiver.recv().map_err(io::Error::other)?.unwrap_or_else(|payload| panic::resume_unwind(payload)))
}

type Job = Box<dyn FnOnce() + Send>;

struct Pool {
    state: Mutex<PoolState>,
    has_job: Condvar,
}

struct PoolState {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

static POOL: Pool = Pool {
    state: Mutex::new(PoolState { jobs: VecDeque::new(), threads: 0, idle: 0 }),
    has_job: Condvar::new(),
};

impl Pool {
    fn lock(&self) -> MutexGuard<'_, PoolState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn submit(&'static self, job: Job) -> io::Result<()> {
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
