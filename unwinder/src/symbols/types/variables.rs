//! The arguments and local variables that are in scope at an address.

use gimli::{DW_TAG_formal_parameter, DW_TAG_inlined_subroutine, DW_TAG_lexical_block, DW_TAG_variable};

use super::entries::{Entry, EntryId};

/// How deeply blocks and inlined calls may nest.
const MAX_DEPTH: usize = 256;

pub(crate) struct Variable {
    /// The entry that has the variable's location.
    pub(super) id: EntryId,
    pub name: String,
    pub of_type: EntryId,
    /// The line that declares a local variable. `None` for an argument, and for a variable that is static.
    pub line: Option<u32>,
}

/// The variables of `function`, and then of each call that is inlined at `address`.
pub(super) fn at(function: &Entry<'_, '_>, address: u64) -> Vec<Vec<Variable>> {
    let mut calls = vec![Vec::new()];
    add(function, address, (0, 0), &mut calls);
    calls
}

/// Adds what is declared in `scope`, which belongs to `calls[call]`.
fn add(scope: &Entry<'_, '_>, address: u64, (call, depth): (usize, usize), calls: &mut Vec<Vec<Variable>>) {
    let tags = [DW_TAG_formal_parameter, DW_TAG_variable, DW_TAG_lexical_block, DW_TAG_inlined_subroutine];
    for entry in scope.below(1, |tag| tags.contains(&tag)).filter(|_| depth < MAX_DEPTH) {
        if tags[..2].contains(&entry.tag()) {
            calls[call].extend(read(entry));
        } else if entry.has_code_at(address) {
            let is_call = entry.tag() == DW_TAG_inlined_subroutine;
            if is_call {
                calls.push(Vec::new());
            }
            add(&entry, address, (if is_call { calls.len() - 1 } else { call }, depth + 1), calls);
        }
    }
}

fn read(entry: Entry<'_, '_>) -> Option<Variable> {
    let expression = entry.value(gimli::DW_AT_location).and_then(|it| it.exprloc_value());
    let first = expression.and_then(|it| it.0.first().copied().map(gimli::DwOp));
    let is_local =
        entry.tag() == DW_TAG_variable && !matches!(first, Some(gimli::DW_OP_addr | gimli::DW_OP_addrx));
    let (id, origin) = (entry.id, entry.origin());
    let name = origin.name();
    // Compilers give these names to their own variables, and Go to results that have none.
    if name.is_empty()
        || ["__", "~", ".", "_task_context"].iter().any(|start| name.starts_with(start))
        || origin.has(gimli::DW_AT_declaration)
    {
        return None;
    }
    let line = origin.number(gimli::DW_AT_decl_line).filter(|_| is_local).map(|line| line as u32);
    Some(Variable { id, name, of_type: origin.reference(gimli::DW_AT_type)?, line })
}
