//! The fibers of C and C++ programs, which keep no list of their stacks and seldom have CFI for their switches.
//!
//! All are found by one method, in `search.rs`. Each runtime supplies the layout of a saved context, and a rule that
//! tells a suspended fiber from one that has finished.
//!
//! A *context* is the registers that a switch has saved, on the stack or in a record elsewhere. A fiber's *entry* is its
//! first function, and its *base* is that function's CFA. An *owner* is a word that points to a context.

mod boost;
mod call_graph;
pub(super) mod code;
mod fcontext;
mod libcoro;
mod liveness;
mod method;
mod parent;
mod php;
mod pool;
mod qemu;
mod scan;
mod search;
mod sieve;
mod switch;
#[cfg(test)]
mod tests;
mod ucontext;
mod unlisted;

pub(super) use self::fcontext::Fcontext;
pub(super) use self::libcoro::Libcoro;
pub(super) use self::qemu::Qemu;
pub(super) use self::ucontext::Ucontext;
pub(super) use self::unlisted::Unlisted;
use crate::model::Owner;
use crate::symbols::Frame;

/// The name of QEMU's runtime, which takes over the fibers of `ucontext`.
const QEMU: &str = "qemu";

/// [`Owner::Runtime`] if the frame's function starts with one of `prefixes`.
fn runtime_if_named(frame: &Frame, prefixes: &[&str]) -> Option<Owner> {
    let function = frame.function.as_deref()?;
    prefixes.iter().any(|prefix| function.starts_with(prefix)).then_some(Owner::Runtime)
}
