//! Waiting for other threads. Each wakes a task by ringing an eventfd.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::FromRawFd;
use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvError, SendError, TryRecvError};
use std::task::{Context, Poll, Wake, Waker};

use super::descriptor::Async;
use super::pool::Pool;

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
        self.0.read_in_turn(|file| {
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
    static POOL: Pool = Pool::new();
    match on_other_thread(&POOL, IfAbandoned::Run, f) {
        Ok(value) => value,
        Err(error) => {
            panic!("cannot hand work to another thread: {error}; check `ulimit -n` and `ulimit -u`")
        }
    }
}

/// What becomes of a job that is still queued when its task stops waiting for it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfAbandoned {
    Run,
    Skip,
}

/// The descriptor belongs to the task that waits, so an abandoned job has none.
pub(super) fn on_other_thread<T: Send + 'static>(
    pool: &'static Pool,
    if_abandoned: IfAbandoned,
    f: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let (RemoteSender { sender, bell }, receiver) = remote_channel()?;
    let bell_while_awaited = Arc::downgrade(&bell);
    pool.submit(Box::new(move || {
        if if_abandoned == IfAbandoned::Skip && bell_while_awaited.strong_count() == 0 {
            return;
        }
        let _ = sender.send(panic::catch_unwind(AssertUnwindSafe(f)));
        if let Some(bell) = bell_while_awaited.upgrade() {
            bell.wake();
        }
    }))?;
    Ok(receiver.recv().map_err(io::Error::other)?.unwrap_or_else(|payload| panic::resume_unwind(payload)))
}
