//! Which memory belongs in a core, and where to read that memory from, so that the process neither grows nor waits.
//!
//! The choice is the kernel's default: anonymous memory, and the first page of each file for its build id.
//! Reading a page that is not in memory would fault the page in, and could wait for a thread that we have
//! stopped. So only resident pages are read from the process, and the other pages from their backing file.

use std::ops::Range;
use std::path::Path;

use crate::target::pages::{PAGE, VDSO};
use crate::target::procfs::Usage;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// Every page is read from the process.
    Process,
    /// Resident pages are read from the process. The other pages are zeroes.
    ResidentPages,
    /// Resident pages are read from the process. The other pages are read from the mapped file later, once the
    /// process runs again.
    ResidentPagesThenFile,
    /// Every page is read from the file. Other processes write to the file too, so only the file has all the pages.
    SharedFile,
}

/// The part of a mapping that belongs in a core (all of it, its first page, or `None`), and where to read that from.
/// `is_module` says that the mapping's file also has an executable mapping.
pub(super) fn worth_keeping(usage: &Usage, is_module: bool) -> Option<(Range<u64>, Origin)> {
    let (mapping, whole) = (&usage.mapping, usage.mapping.range.clone());
    Some(match () {
        () if usage.excluded || !mapping.readable => return None,
        () if mapping.path == Path::new(VDSO) => (whole, Origin::Process),
        () if mapping.shared && mapping.deleted && !usage.is_huge => (whole, Origin::SharedFile),
        () if mapping.shared && !mapping.deleted && mapping.inode != 0 => return None,
        () if mapping.inode == 0 || usage.is_huge => (whole, Origin::ResidentPages),
        () if usage.has_own_pages || (mapping.deleted && is_module) => (whole, Origin::ResidentPagesThenFile),
        () if mapping.offset == 0 => (whole.start..whole.start + PAGE, Origin::ResidentPagesThenFile),
        () => return None,
    })
}

/// The parts of `whole` that are in none of `parts`, which are in order.
pub(super) fn gaps(whole: Range<u64>, parts: &[Range<u64>]) -> Vec<Range<u64>> {
    let first = parts.partition_point(|part| part.end <= whole.start);
    let inside = parts[first..].iter().take_while(|part| part.start < whole.end);
    let starts = [whole.start].into_iter().chain(inside.clone().map(|part| part.end));
    let ends = inside.map(|part| part.start).chain([whole.end]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn gaps_are_what_is_left() {
        assert_eq!(super::gaps(10..50, &[0..5, 8..12, 20..30, 45..60, 70..80]), [12..20, 30..45]);
        assert_eq!(super::gaps(10..50, &[]), [10..50]);
        assert_eq!(super::gaps(10..50, &[0..90]), []);
    }
}
