//! The variables of suspended async functions. They are the members of the variant for the current `.await`.

use std::sync::Arc;

use crate::model::locals::{Local, Locals};
use crate::runtimes::shapes::Coroutine;
use crate::symbols::types::{Member, Place, Types};
use crate::symbols::values;
use crate::target::memory::Cache;

pub(super) fn read(types: &Types, memory: &mut Cache, coroutines: &[Coroutine]) -> Option<Locals> {
    let frames =
        Vec::from_iter(coroutines.iter().filter_map(|it| Some((it.index, variables(types, memory, it)?))));
    (!frames.is_empty()).then(|| Arc::new(frames))
}

fn variables(
    types: &Types,
    memory: &mut Cache,
    &Coroutine { address, of_type, state, .. }: &Coroutine,
) -> Option<Vec<Local>> {
    let of_type = types.get(of_type);
    let variant = |state: usize| Some(types.get(of_type.variants.get(state)?.contents.of_type));
    let (unstarted, current) = (variant(0)?, variant(state)?);
    // Every variant lists the arguments as they were passed. An `async fn` starts by moving them into variables of the same names,
    // which are listed if they are still in use.
    let is_argument = |member: &Member| {
        unstarted.members.iter().any(|it| (&it.name, it.offset) == (&member.name, member.offset))
    };
    let has_twin = |member: &Member| {
        current.members.iter().any(|other| other.name == member.name && !is_argument(other))
    };
    let mut members = Vec::from_iter(
        current.members.iter().filter(|it| !(it.name.starts_with("__") || is_argument(it) && has_twin(it))),
    );
    members.sort_by_key(|member| {
        (unstarted.members.iter().position(|it| it.name == member.name).unwrap_or(usize::MAX), member.offset)
    });
    // rustc may give an argument the offset of its twin.
    members.dedup_by_key(|member| (&member.name, member.offset));
    let local = |member: &Member| {
        let place = Place::Memory(address).after(member.offset);
        let value =
            values::text(types, member.of_type, &place, &mut |address, bytes| memory.read(address, bytes));
        // An async block has a reference to what it borrows, under this prefix.
        let name = member.name.strip_prefix("_ref__").unwrap_or(&member.name).into();
        let is_as_passed = is_argument(member)
            && of_type.name.starts_with("{async_fn")
            && !value.ends_with(values::MAYBE_MOVED);
        let value = if is_as_passed { format!("{value} <as it was passed>") } else { value };
        Local { name, type_name: values::type_name(types, member.of_type), value }
    };
    Some(members.into_iter().map(local).collect()).filter(|all: &Vec<Local>| !all.is_empty())
}
