//! Searches memory for the objects of some types.
//!
//! The garbage collector's lists would be quicker to walk, but it takes objects off them while it works.

use foldhash::HashSet;

use super::layout::fixed;
use crate::fibers::{Context, Search};
use crate::target::source::word_at;

/// `then` gets the address of each word pair that has a count of references and one of `types`. A few are not objects.
pub(super) fn search(
    cx: &mut Context<'_>,
    types: Vec<u64>,
    then: impl FnOnce(&mut Context<'_>, Vec<u64>) -> Search + 'static,
) -> Search {
    /// An object is aligned to this, and a freed one has a count of zero.
    const ALIGNMENT: usize = 16;
    let (Some(&lowest), Some(&highest)) = (types.iter().min(), types.iter().max()) else {
        return then(cx, Vec::new());
    };
    let types = HashSet::from_iter(types);
    let visit = move |address: u64, page: &[u8], found: &mut Vec<u64>| {
        for (index, header) in page.as_chunks::<ALIGNMENT>().0.iter().enumerate() {
            let of_type = word_at(header, fixed::TYPE as usize);
            if (lowest..=highest).contains(&of_type)
                && (1..1 << 32).contains(&word_at(header, 0))
                && types.contains(&of_type)
            {
                found.push(address + (ALIGNMENT * index) as u64);
            }
        }
    };
    Search::collect(cx.data_ranges(), visit, then).seeking(lowest..highest.saturating_add(1))
}
