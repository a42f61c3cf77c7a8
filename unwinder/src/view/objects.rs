//! The channels, locks and the like that a wait is on, where its runtime describes them.

use super::label::printable;
use super::wait::{deadline_label, seconds_left};
use crate::model::{Description, Wait, WaitObject};

/// One thing that is waited on. The texts are not yet safe to print.
#[derive(Clone, Copy, Debug)]
pub struct Object<'a> {
    /// What the waiter does to it, such as `receive`.
    pub action: &'a str,
    /// Its type, such as `chan int`.
    pub type_name: &'a str,
    /// Its address, unless this stands for several.
    pub address: Option<u64>,
    /// Its counts by name, such as a channel's `len`.
    pub state: &'a [(&'static str, i64)],
    /// The seconds until a timer sends on it.
    pub due_in_seconds: Option<f64>,
}

/// The things that `wait` is on.
pub fn objects(wait: &Wait) -> impl Iterator<Item = Object<'_>> {
    wait.objects().map(|WaitObject { description, address, due }| Object {
        action: description.action,
        type_name: &description.type_name,
        address: *address,
        state: &description.state,
        due_in_seconds: seconds_left(*due),
    })
}

/// "receive: chan int 0xc000010000 (len 0, cap 2)". Not yet safe to print.
pub(super) fn label(WaitObject { description, address, due }: &WaitObject) -> String {
    let Description { action, type_name, state } = &**description;
    let mut text = format!("{action}: {type_name}");
    text.extend(address.map(|address| format!(" {address:#x}")));
    if !state.is_empty() {
        text += &format!(
            " ({})",
            Vec::from_iter(state.iter().map(|(name, count)| format!("{name} {count}"))).join(", ")
        );
    }
    text + &deadline_label(*due, if address.is_some() { "" } else { "the first " })
}

/// A line for each of the first few things that `waits` are on. Safe to print.
pub fn object_notes<'a>(waits: impl Iterator<Item = &'a Wait>, is_full: bool) -> Vec<String> {
    const SHOWN: usize = 8;
    let mut notes =
        Vec::from_iter(waits.flat_map(Wait::objects).map(|it| printable(&label(it)).into_owned()));
    if !is_full && notes.len() > SHOWN + 1 {
        let more = notes.drain(SHOWN..).count();
        notes.push(format!("and {more} more"));
    }
    notes
}
