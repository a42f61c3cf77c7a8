//! Passing values between tasks, and locks.
//!
//! Waiting tasks are served in order, and a newcomer never overtakes them. No value is lost when one is cancelled or times
//! out, except the one that it was about to put or send.
//!
//! ```
//! use fiberscope_runtime::{sync, task};
//!
//! let sum = task::run(|| {
//!     let (sender, receiver) = sync::channel(2);
//!     task::spawn(move || (1..=4).try_for_each(|n| sender.send(n)));
//!     receiver.sum::<u32>()
//! });
//! assert_eq!(sum.unwrap(), 10);
//! ```

pub use super::channel::{MVar, Receiver, Sender, channel};
pub use super::locks::{Mutex, Permit, Semaphore};
pub use super::threads::{RemoteReceiver, RemoteSender, remote_channel};
