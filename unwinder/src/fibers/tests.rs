use std::cell::RefCell;
use std::rc::Rc;

use super::search::Searcher;
use super::*;
use crate::handmade::this_process;
use crate::model::Cause;
use crate::model::graph::InstanceId;
use crate::target::modules::Modules;
use crate::target::source::{PAGE, Scan};

fn with_context<T>(test: impl FnOnce(&mut Context<'_>) -> T) -> T {
    test(&mut Context::new(&Modules::default(), &this_process(), Vec::new()))
}

/// Runs the searches to their end, giving each a distinct `InstanceId`.
fn finish(cx: &mut Context<'_>, searches: Vec<Search>, seen: &mut Observations) -> Vec<Attached> {
    finish_searches(
        cx,
        (0..).map(|place| InstanceId { place, ..InstanceId::default() }).zip(searches).collect(),
        seen,
    )
}

#[repr(align(4096))]
struct Pages([[u64; 512]; 4]);

/// A searcher that logs its one-letter name and the address of each page that it visits, and returns a fixed `Scan`.
struct Logger(char, Scan, Rc<RefCell<Vec<(char, u64)>>>);

impl Searcher for Logger {
    fn visit(&mut self, address: u64, _: &[u8]) -> Scan {
        self.2.borrow_mut().push((self.0, address));
        self.1
    }

    fn finish(self: Box<Self>, _: &mut Context<'_>) -> Search {
        Search::found(Vec::new())
    }
}

#[test]
fn one_pass_shows_each_runtime_the_pages_that_it_wants() {
    let (pages, log) = (std::hint::black_box(Box::new(Pages([[1; 512]; 4]))), Rc::default());
    let page = |index: u64| pages.0.as_ptr() as u64 + index * PAGE;
    let search = |name, scan, from, to| {
        Search::pass(vec![page(from)..page(to)], Box::new(Logger(name, scan, Rc::clone(&log))))
    };
    let searches = vec![
        search('a', Scan::SkipTo(page(2)), 0, 3),
        search('b', Scan::Next, 1, 4),
        search('c', Scan::Stop, 2, 4),
    ];
    assert_eq!(with_context(|cx| finish(cx, searches, &mut Observations::default()).len()), 3);
    let expected = [('a', 0), ('b', 1), ('a', 2), ('b', 2), ('c', 2), ('b', 3)];
    assert_eq!(*log.borrow(), expected.map(|(name, index)| (name, page(index))));
}

#[test]
fn a_second_pass_finds_the_pointers_to_what_the_first_has_found() {
    const MARK: u64 = 0x1234_5678;
    let mut pages = Box::new(Pages([[1; 512]; 4]));
    let start = pages.0.as_ptr() as u64;
    (pages.0[3][2], pages.0[0][5]) = (MARK, start + 3 * PAGE + 16);
    std::hint::black_box(&pages);
    let all = move || vec![start..start + 4 * PAGE];
    let search = Search::for_words(all(), [MARK].into_iter().collect(), move |_, fingerprint| {
        Search::for_words(all(), fingerprint.iter().map(|&(place, _)| place).collect(), |_, pointers| {
            Search::found(
                pointers.iter().map(|&(root_sp, _)| Suspended { root_sp, ..Suspended::default() }).collect(),
            )
        })
    });
    let seen = &mut Observations::default();
    let found = with_context(|cx| finish(cx, vec![search], seen)[0].next_batch(cx, seen).unwrap());
    assert_eq!(Vec::from_iter(found.iter().map(|(suspended, _)| suspended.root_sp)), [start + 40]);
}

#[test]
fn a_second_search_repeats_no_warning_but_a_second_runtime_gives_its_own() {
    let warns = |cause, text: &str| Search::found(Vec::new()).warning_if(true, cause, || text.into());
    let mut seen = Observations::default();
    with_context(|cx| {
        finish(
            cx,
            vec![warns(Cause::MayBeStale, "3 are stale"), warns(Cause::MayBeStale, "4 are stale")],
            &mut seen,
        );
        finish(
            cx,
            vec![warns(Cause::MayBeStale, "5 are stale"), warns(Cause::Moved, "6 have moved")],
            &mut seen,
        );
    });
    assert_eq!(
        Vec::from_iter(seen.warnings.iter().map(|it| &it.text)),
        ["3 are stale", "4 are stale", "6 have moved"]
    );
}
