//! `fiberscope top`: a live view of a process or a core.
//!
//! A `State` is a plain value that `Event`s change and `draw` shows. All slow work happens on
//! another thread, which sends a `Board` for each snapshot and a `Flame` for the samples so far.

mod board;
mod draw;
mod feed;
mod flame;
mod keys;
mod list;
mod run;
mod state;

pub use self::board::{Board, History};
pub use self::draw::draw;
pub use self::flame::Flame;
pub use self::run::{Error, Files, run};
pub use self::state::{Action, Event, State};
pub use ratatui;
