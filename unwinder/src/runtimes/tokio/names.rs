//! Gives futures the names that they have in the source.

use std::sync::Arc;

use crate::fibers::rust::without_closures;
use crate::symbols::types::{EntryId, Types};

/// For an `async fn`, block and closure: how rustc's names for its type and its function start, and what we add to its name.
const COROUTINES: [(&str, &str, &str); 3] = [
    ("{async_fn_env#", "{async_fn#", ""),
    ("{async_block_env#", "{async_block#", "::{async block}"),
    ("{async_closure_env#", "{async_closure#", "::{async closure}"),
];

pub(super) fn is_coroutine(type_name: &str) -> bool {
    COROUTINES.iter().any(|(start, ..)| type_name.starts_with(start))
}

/// The name of a coroutine's type, such as `app::Db::flush` for `{async_fn_env#0}` in `app::{impl#2}::flush`.
pub(super) fn of_coroutine(types: &Types, near: EntryId, path: &str, bare_name: &str) -> Option<Arc<str>> {
    let (number, code, suffix) = COROUTINES
        .iter()
        .find_map(|(start, code, suffix)| Some((bare_name.strip_prefix(start)?, code, suffix)))?;
    // DWARF's `{impl#N}` does not name the implementing type, but the function's symbol does.
    let function =
        path.contains("{impl#").then(|| types.function_named(near, path, &format!("{code}{number}")));
    let symbol = function.flatten().and_then(|function| function.symbol);
    Some(format!("{}{suffix}", without_closures(symbol.as_deref().unwrap_or(path))).into())
}

/// The first generic argument in `name`, less any `Pin<Box<_>>` around it.
pub(super) fn future_in(name: &str) -> Option<&str> {
    let mut future = first_argument(name)?;
    while future.starts_with("core::pin::Pin<") || future.starts_with("alloc::boxed::Box<") {
        future = first_argument(future)?;
    }
    Some(future)
}

fn first_argument(name: &str) -> Option<&str> {
    let (_, arguments) = name.split_once('<')?;
    let (mut depth, mut last) = (0, ' ');
    let end = arguments.find(|letter: char| {
        let closes = matches!(letter, ')' | ']') || letter == '>' && last != '-';
        let is_end = depth == 0 && (closes || letter == ',');
        (depth, last) = (depth + i32::from(matches!(letter, '<' | '(' | '[')) - i32::from(closes), letter);
        is_end
    })?;
    Some(&arguments[..end])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_future_is_cut_out_of_each_kind_of_name() {
        let future = |name| crate::fibers::rust::coroutine_name(future_in(name).unwrap());
        assert_eq!(future("Stage<app::serve::{{closure}}>"), "app::serve");
        assert_eq!(future("raw::poll::<app::serve::{closure#0}, Arc<Handle>>"), "app::serve");
        assert_eq!(
            future("Cell<core::pin::Pin<alloc::boxed::Box<app::Map<fn(u8) -> u8, (A, B)>, Global>>,S>"),
            "app::Map<fn(u8) -> u8, (A, B)>"
        );
        assert_eq!(future("Stage<app::serve::{{closure}}::{{closure}}>"), "app::serve::{async block}");
        assert_eq!(future_in("poll"), None);
    }
}
