//! Finds the parts of a value by searching its DWARF type, once for each type. Pointers are not followed.

use std::sync::Arc;

use crate::symbols::types::{EntryId, Member, Type, Types};
use crate::target::memory::Cache;

/// Limits on a search, because damaged types can contain themselves.
const MAX_DEPTH: usize = 96;
const MAX_VISITS: usize = 100_000;

/// Where an integer of up to 8 bytes lies in a value.
#[derive(Clone, Copy, Debug)]
pub(super) struct Number {
    pub offset: u64,
    pub size: u64,
}

impl Number {
    pub fn read(self, memory: &mut Cache, value: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        memory.read(value.wrapping_add(self.offset), &mut bytes[..self.size.min(8) as usize])?;
        Some(u64::from_le_bytes(bytes))
    }
}

/// A test of an enum's tag, which holds while the enum is in a given variant.
#[derive(Clone, Debug)]
struct Condition {
    tag: Number,
    values: Arc<[u64]>,
    /// True if the tag must be among `values`, and false if it must not be.
    is_among: bool,
}

/// A part of a value.
#[derive(Clone, Debug)]
pub(super) struct Field<T> {
    pub offset: u64,
    conditions: Vec<Condition>,
    pub found: T,
}

impl<T> Field<T> {
    /// The field's address in the value at `value`. `None` if an enclosing enum is now in another variant.
    pub fn locate(&self, memory: &mut Cache, value: u64) -> Option<u64> {
        let mut holds = |it: &Condition| {
            it.tag.read(memory, value).is_some_and(|tag| it.values.contains(&tag) == it.is_among)
        };
        self.conditions.iter().all(&mut holds).then(|| value.wrapping_add(self.offset))
    }

    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Field<U> {
        Field { offset: self.offset, conditions: self.conditions, found: change(self.found) }
    }
}

/// What [`select`] is to do with a part.
pub(super) enum Step<T> {
    Take(T),
    Enter,
    Skip,
}

impl<T> From<Option<T>> for Step<T> {
    fn from(found: Option<T>) -> Self {
        found.map_or(Self::Enter, Self::Take)
    }
}

/// The types that enclose a part, outermost first, each with the name of its member that contains the part.
pub(super) type Trail = [(Arc<Type>, String)];

/// The parts of the type `whole` that `choose` takes. `choose` sees `whole` first, then the parts of each type it enters.
pub(super) fn select<T>(
    types: &Types,
    whole: EntryId,
    mut choose: impl FnMut(&Arc<Type>, &Trail) -> Step<T>,
) -> Vec<Field<T>> {
    let (trail, conditions, found) = (Vec::new(), Vec::new(), Vec::new());
    let mut search = Search { types, choose: &mut choose, trail, conditions, found, visits: 0 };
    search.visit(whole, 0);
    search.found
}

struct Search<'a, T> {
    types: &'a Types,
    choose: &'a mut dyn FnMut(&Arc<Type>, &Trail) -> Step<T>,
    trail: Vec<(Arc<Type>, String)>,
    conditions: Vec<Condition>,
    found: Vec<Field<T>>,
    visits: usize,
}

impl<T> Search<'_, T> {
    fn visit(&mut self, id: EntryId, offset: u64) {
        self.visits += 1;
        if self.trail.len() > MAX_DEPTH || self.visits > MAX_VISITS {
            return;
        }
        let part = self.types.get(id);
        match (self.choose)(&part, &self.trail) {
            Step::Take(found) => {
                return self.found.push(Field { offset, conditions: self.conditions.clone(), found });
            }
            Step::Skip => return,
            Step::Enter => {}
        }
        part.members.iter().for_each(|member| self.visit_member(&part, member, offset));
        for variant in &part.variants {
            let before = self.conditions.len();
            if let Some((at, size)) = part.tag {
                let values = match variant.tag {
                    Some(tag) => [tag].into(),
                    None => part.variants.iter().filter_map(|other| other.tag).collect(),
                };
                let tag = Number { offset: offset.wrapping_add(at), size };
                self.conditions.push(Condition { tag, values, is_among: variant.tag.is_some() });
            }
            self.visit_member(&part, &variant.contents, offset);
            self.conditions.truncate(before);
        }
    }

    fn visit_member(&mut self, part: &Arc<Type>, member: &Member, offset: u64) {
        self.trail.push((part.clone(), member.name.clone()));
        self.visit(member.of_type, offset.wrapping_add(member.offset));
        self.trail.pop();
    }
}

/// The first part of `whole` that passes `test`, and whose path of members has `names` in order, perhaps with gaps.
pub(super) fn first(
    types: &Types,
    whole: EntryId,
    names: &[&str],
    test: impl Fn(&Type) -> bool,
) -> Option<Field<Arc<Type>>> {
    let choose = |part: &Arc<Type>, trail: &Trail| {
        let mut members = trail.iter();
        let is_named = names.iter().all(|name| members.any(|(_, member)| member == name));
        (is_named && test(part)).then(|| part.clone()).into()
    };
    select(types, whole, choose).into_iter().next()
}

/// The offset and size of the first member called `name`, at any depth.
pub(super) fn number(types: &Types, whole: EntryId, name: &str) -> Option<Number> {
    first(types, whole, &[name], |_| true)
        .map(|field| Number { offset: field.offset, size: field.found.size })
}

/// The first pointer whose path of members has `names` (see [`first`]), with the type that it points to.
pub(super) fn pointer(types: &Types, whole: EntryId, names: &[&str]) -> Option<Field<EntryId>> {
    let field = first(types, whole, names, |part| part.pointee.is_some())?;
    let pointee = field.found.pointee?;
    Some(field.map(|_| pointee))
}
