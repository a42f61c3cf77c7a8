use std::sync::Arc;

use foldhash::HashMap;

use super::*;
use crate::handmade::Pages;
use crate::runtimes::tokio::tasks::Vtables;
use crate::runtimes::tokio::vtables::Vtable;
use crate::target::memory::Cache;

const VTABLE: u64 = 0x5000;
const TRAILER: u64 = 128;
const SHARDS: u64 = 0x8000;
const TASKS: [u64; 3] = [0x1_0000, 0x1_0100, 0x1_0200];

/// A list with the id 1, whose first shard has `TASKS`, newest first.
fn list() -> Pages {
    let (mut pages, [newest, middle, oldest]) = (Pages::default(), TASKS);
    for (header, links) in TASKS.into_iter().zip([[0, middle], [newest, oldest], [middle, 0]]) {
        pages.put(header, &[2 << 6, 0, VTABLE, 1, 0, 8]).put(header + TRAILER, &links);
    }
    pages.put(SHARDS, &[0, newest, oldest]);
    pages
}

fn headers(pages: &Pages, most: u64) -> Option<BTreeSet<u64>> {
    let vtable = Vtable { poll: 0, dealloc: 0, shutdown: 0, trailer: TRAILER, id: 40, spawn_site: None };
    let vtables = Vtables { in_file: Arc::new(HashMap::from_iter([(VTABLE, vtable)])), bias: 0 };
    let (list, mut tasks) = (List::all_in(&[7, SHARDS, 4, 9, 3, 3, 1, 0]).next()?, Vec::new());
    list.add_tasks((&mut Cache::new(pages.source()), false), &vtables, most, &mut tasks)?;
    Some(tasks.iter().map(|task| task.header).collect())
}

#[test]
fn a_list_gives_all_its_tasks_or_none() {
    assert_eq!(headers(&list(), 3), Some(TASKS.into()));
    assert_eq!(headers(&list(), 2), None);
    assert_eq!(headers(list().put(TASKS[1] + 24, &[2]), 3), None);
    assert_eq!(headers(list().put(TASKS[1] + TRAILER, &[TASKS[0], TASKS[0]]), 9), None);
}

#[test]
fn a_task_that_is_half_removed_under_the_lock_hides_no_other() {
    let [newest, _, oldest] = TASKS;
    for (link, value) in [(newest + TRAILER + 8, oldest), (oldest + TRAILER, newest)] {
        assert_eq!(headers(list().put(link, &[value]), 9), None);
        let found = headers(list().put(link, &[value]).put(SHARDS, &[1]), 9).unwrap();
        assert!(found.contains(&newest) && found.contains(&oldest));
    }
}

#[test]
fn the_lists_are_never_fewer_than_the_counters_allow() {
    let made = |values: &[u64]| {
        let counters = Counters((0..values.len() as u64).map(|index| 8 * index).collect());
        counters.lists_made(
            &mut Cache::new(Pages::default().put(0x1000, values).put(0x2000, &[0]).source()),
            0x1000,
        )
    };
    assert_eq!([&[][..], &[3], &[900, 3], &[3, 900, 40]].map(made), [None, Some(2), Some(2), Some(39)]);
}
