//! Effect handlers on fibers, with stacks that debuggers and profilers can follow.
//!
//! An [`Effect`] is a request with a typed reply. Code at any depth can [`perform`] one. The
//! nearest [`handle`] with a clause for it receives the request and the [`Continuation`], the
//! rest of the computation, to resume now, later or never.
//!
//! ```
//! use fiberscope_runtime::{Effect, handle, perform};
//!
//! struct Ask(&'static str);
//! impl Effect for Ask {
//!     type Reply = usize;
//! }
//!
//! let total = handle(|| perform(Ask("two")) + perform(Ask("three")))
//!     .on(|Ask(word), k| k.tail_resume(word.len()))
//!     .run();
//! assert_eq!(total, 8);
//! ```
//!
//! # Tail calls
//!
//! Rust has no tail calls, so a clause returns a [`Next`], which says what happens in its place:
//!
//! | OCaml | Here and now, giving `R` | In tail position, giving `Next<R>` |
//! |---|---|---|
//! | `v` | | [`done(v)`](done) |
//! | `continue k v` | [`k.resume(v)`](Continuation::resume) | [`k.tail_resume(v)`](Continuation::tail_resume) |
//! | `discontinue k e` | [`k.discontinue(e)`](Continuation::discontinue) | [`k.tail_discontinue(e)`](Continuation::tail_discontinue) |
//! | `match f () with ...` | [`handle(f).run()`](Handler::run) | [`handle(f).tail_run()`](Handler::tail_run) |
//!
//! The right-hand column builds no stack, however often it repeats.
//!
//! # The rest
//!
//! | For | Use |
//! |---|---|
//! | Bodies and clauses that borrow | [`scope`] |
//! | An `Iterator` from a function that visits every item | [`generate`] |
//! | A handler for one effect at a time | [`handle_shallow`] |
//! | A reply with no switch | [`Handler::answer`] |
//! | Calls to and from C | [`on_system_stack`], [`callback`] |
//! | Where a continuation is suspended | `Continuation::backtrace`, with the default feature `backtrace` |
//! | Tasks, timers, channels, locks and sockets | `task`, `sync` and `net`, with the feature `scheduler` |
//!
//! # Limits
//!
//! - A stack does not grow. It is 256 KiB of address space unless [`Handler::stack_size`] says
//!   otherwise, and takes memory only where it is touched. An overflow names the fiber and aborts.
//! - The fibers of a thread share its floating-point control words, such as the rounding mode.
//! - If another stackful library, or another version of this crate, switches across a fiber, fibers must still end
//!   innermost first. Otherwise the process aborts with a message.
//! - A fiber cannot suspend while it unwinds, so a destructor should use [`try_perform`]. A handler that such a destructor
//!   runs works, but each of its switches walks the stack to look for a second panic.
//! - No effect gets out of [`std::process::exit`], which destroys the thread's locals on the fiber that calls it. For that, with
//!   glibc, this crate binds the calls of `exit` in its own executable or library.
//! - With `panic = "abort"` nothing can unwind: dropping a continuation leaks its fibers. Discontinuing
//!   one aborts, and so does the end of a scope that has an unfinished fiber.
//! - Do not suspend inside a borrow of a thread-local. No stackful library can make that safe for
//!   `scoped-tls`. For `thread_local!`, the runtime refuses to resume or unwind a continuation once
//!   its own thread-local has been destroyed. Thread-locals that were first used after the runtime's
//!   are destroyed before it, and are not protected.

// Each module uses only those above it:
//
//   fiber, interruption  the header at the base of each stack; the payload of a cancellation
//   switch, registry     the stubs that change stacks; the list by which tools find stacks
//   stack                taking and returning stacks
//   hold                 counted references to a fiber
//   overflow             the handler of stack overflows
//   thread               each thread's state
//   exit, unwinding      when a fiber may not suspend: in `exit`, and with a panic in flight
//   chain                entering, leaving and cancelling a chain of fibers
//   members, effect      the fibers of a scope; `perform`
//   continuation         `Continuation` and `Next`
//   clauses              a handler as a type
//   stored               its place on a stack
//   drive                the loop that runs a chain under it
//   create               making a fiber
//   handler              `handle`
//   scope                handlers that borrow
//   backtrace, external, generator, shallow, wait
//   scheduler            which lists its own order

#[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
compile_error!("fiberscope-runtime runs on x86-64 Linux only");

// The scheduler is written as a user of the crate would write it.
#[cfg(feature = "scheduler")]
extern crate self as fiberscope_runtime;

#[cfg(feature = "backtrace")]
mod backtrace;
mod chain;
mod clauses;
mod continuation;
mod create;
mod drive;
mod effect;
#[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
mod exit;
mod external;
mod fiber;
mod generator;
mod handler;
mod hold;
mod interruption;
mod members;
mod overflow;
mod registry;
#[cfg(feature = "scheduler")]
mod scheduler;
mod scope;
mod shallow;
mod stack;
mod stored;
mod switch;
mod thread;
mod unwinding;
mod wait;

#[cfg(feature = "backtrace")]
pub use backtrace::Backtrace;
pub use clauses::Clauses;
pub use continuation::{Continuation, Next, done};
pub use effect::{Effect, Unhandled, perform, try_perform};
pub use external::{callback, on_system_stack};
pub use generator::{Generator, GeneratorBuilder, Yielder, generate};
pub use handler::{Handler, handle};
pub use interruption::Interruption;
#[cfg(feature = "scheduler")]
pub use scheduler::{net, sync, task};
pub use scope::{Scope, scope};
pub use shallow::{ShallowHandler, handle_shallow};
pub use stack::StackError;
pub use wait::Wait;

/// What a panic carries.
type Payload = Box<dyn std::any::Any + Send>;
