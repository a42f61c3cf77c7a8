//! Lists the continuations that look the same twice in a row, and counts the others.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::fibers::{Attached, Context, Observations, Proof, Stack, Suspended, Wanted};
use crate::model::Fiber;
use crate::model::graph::Party;
use crate::runtimes::Program;
use crate::snapshot::groups::Groups;
use crate::target::source::BATCH;

/// Continuations, each with its outermost fiber if its runtime has given that.
type Continuations = Vec<(Suspended, Option<Fiber>)>;

/// The waits before each further look at those that have changed. A collector may be moving their stacks.
const RETRIES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(2), Duration::from_millis(20)];

/// What one look at a continuation has shown.
#[derive(PartialEq)]
pub(super) struct Sight {
    pub handle: u64,
    /// The place of its group.
    pub group: usize,
    /// Innermost first.
    pub chain: Vec<Fiber>,
    sp: Option<u64>,
    is_unreadable: bool,
    is_doubtful: bool,
}

/// One runtime in one search.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Finder {
    search: usize,
    pub runtime: usize,
}

/// A continuation that is listed.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub finder: Finder,
    pub handle: u64,
    /// The id of its outermost fiber.
    pub id: Option<u64>,
    pub is_doubtful: bool,
}

pub(super) struct Looks {
    /// What each search has given for each runtime.
    searches: Vec<Vec<Attached>>,
    pub groups: Groups,
    /// By the place of their group.
    pub members: Vec<Vec<Member>>,
    /// The wait-for graph in it is that of the first look.
    pub seen: Observations,
    /// The tasks that were seen to change.
    pub changed: HashSet<Party>,
    pub moving: usize,
}

impl Looks {
    pub fn new(all: Vec<Attached>, seen: Observations) -> Self {
        let (groups, changed) = (Groups::default(), HashSet::default());
        Self { searches: vec![all], groups, members: Vec::new(), seen, changed, moving: 0 }
    }

    pub fn attached(&mut self, finder: Finder) -> &mut Attached {
        &mut self.searches[finder.search][finder.runtime]
    }

    fn next_batch(&mut self, cx: &mut Context<'_>, finder: Finder) -> Option<Continuations> {
        self.searches[finder.search][finder.runtime].next_batch(cx, &mut self.seen)
    }

    pub fn settle_all(&mut self, program: &Program, cx: &mut Context<'_>) {
        let proofs = Vec::from_iter(self.searches[0].iter().map(|it| it.instance.proof()));
        let (searched, marked): (Vec<usize>, Vec<usize>) =
            (0..proofs.len()).partition(|&it| proofs[it] == Proof::Threads);
        marked.into_iter().for_each(|runtime| self.settle_marked(cx, Finder { search: 0, runtime }));
        self.settle_searched(program, cx, &searched);
    }

    fn settle_marked(&mut self, cx: &mut Context<'_>, finder: Finder) {
        let mut unsettled: Vec<Sight> = Vec::new();
        while let Some(batch) = self.next_batch(cx, finder) {
            let first = self.walk(cx, finder, batch);
            unsettled.extend(self.settle(cx, finder, first, false));
        }
        for (retry, wait) in RETRIES.into_iter().enumerate() {
            // Only a stack that cannot be read is worth waiting for.
            if unsettled.iter().any(|sight| sight.is_unreadable) {
                std::thread::sleep(wait);
            }
            unsettled = self.settle(cx, finder, unsettled, retry + 1 == RETRIES.len());
        }
        self.moving += unsettled.len();
    }

    /// Lists those that have not changed. Returns the others as they are now, unless they run or have gone.
    fn settle(
        &mut self,
        cx: &mut Context<'_>,
        finder: Finder,
        sights: Vec<Sight>,
        is_last: bool,
    ) -> Vec<Sight> {
        let (instance, mut unsettled) = (self.attached(finder).id, Vec::<Sight>::new());
        let again = self.look_again(cx, finder, &Vec::from_iter(sights.iter().map(|sight| sight.handle)));
        for (old, new) in sights.into_iter().zip(again) {
            let id = old.id();
            match new.filter(|new| new.id() == id) {
                Some(new) if new == old && (is_last || !new.is_unreadable) => {
                    self.list(finder, new);
                    continue;
                }
                Some(new) => unsettled.push(new),
                None => self.moving += 1,
            }
            self.changed.extend(id.map(|id| Party::Task { instance, id }));
        }
        unsettled
    }

    /// A search misses a fiber whose owner is moved to where it has already been. So there are two.
    fn settle_searched(&mut self, program: &Program, cx: &mut Context<'_>, runtimes: &[usize]) {
        // Each is by its runtime and handle. One that is listed has its group, and its place in that.
        let mut found: HashSet<(usize, u64)> = HashSet::default();
        let mut listed: HashMap<(usize, u64), (usize, usize)> = HashMap::default();
        let mut doubtful: HashMap<(usize, u64), Sight> = HashMap::default();
        for search in 0..2 {
            if search > 0 {
                cx.refresh();
                self.searches.push(program.attach(cx, &mut self.seen, |runtime| runtimes.contains(&runtime)));
            }
            for finder in runtimes.iter().map(|&runtime| Finder { search, runtime }) {
                while let Some(mut batch) = self.next_batch(cx, finder) {
                    batch.retain(|(it, _)| {
                        let known = listed.get(&(finder.runtime, it.handle()));
                        // The later search knows better where its owner is.
                        known.inspect(|&&(group, place)| self.members[group][place].finder = finder).is_none()
                    });
                    let handles = Vec::from_iter(batch.iter().map(|(suspended, _)| suspended.handle()));
                    let first = self.walk(cx, finder, batch);
                    for (old, new) in first.into_iter().zip(self.look_again(cx, finder, &handles)) {
                        let which = (finder.runtime, old.handle);
                        found.insert(which);
                        match new.filter(|new| *new == old) {
                            // Both searches must make the same guess.
                            Some(new) if new.is_doubtful && doubtful.get(&which) != Some(&new) => {
                                _ = doubtful.insert(which, new)
                            }
                            Some(new) if !listed.contains_key(&which) => {
                                _ = listed.insert(which, (new.group, self.list(finder, new)))
                            }
                            _ => {}
                        }
                    }
                }
            }
        }
        self.moving += found.len() - listed.len();
    }

    /// Returns its place among the members of its group.
    fn list(&mut self, finder: Finder, mut sight: Sight) -> usize {
        self.members.resize_with(self.groups.members.len(), Vec::new);
        self.members[sight.group].push(Member {
            finder,
            handle: sight.handle,
            id: sight.id(),
            is_doubtful: sight.is_doubtful,
        });
        self.groups.members[sight.group].fibers.append(&mut sight.chain);
        self.members[sight.group].len() - 1
    }

    /// Leaves a group out, and counts its members as moving.
    pub fn drop_group(&mut self, group: usize) {
        self.moving += std::mem::take(&mut self.members[group]).len();
        self.groups.members[group].fibers.clear();
    }

    /// One for each handle: what it is now, if it is suspended.
    pub fn look_again(
        &mut self,
        cx: &mut Context<'_>,
        finder: Finder,
        handles: &[u64],
    ) -> Vec<Option<Sight>> {
        let mut all: Vec<Option<Sight>> = Vec::with_capacity(handles.len());
        for handles in handles.chunks(BATCH) {
            let Attached { id, instance } = &mut self.searches[finder.search][finder.runtime];
            let batch = instance.read(cx, handles, Wanted::Stacks);
            self.seen.absorb(batch.observations, Some(*id));
            let mut sights = self.walk(cx, finder, batch.continuations);
            if sights.iter().map(|sight| sight.handle).eq(handles.iter().copied()) {
                all.extend(sights.into_iter().map(Some));
            } else {
                let mut by_handle: HashMap<u64, Sight> =
                    sights.drain(..).map(|sight| (sight.handle, sight)).collect();
                all.extend(handles.iter().map(|handle| by_handle.remove(handle)));
            }
        }
        all
    }

    fn walk(&mut self, cx: &mut Context<'_>, finder: Finder, batch: Continuations) -> Vec<Sight> {
        let all = &mut self.searches[finder.search];
        let sight = |(mut suspended, outermost): (Suspended, Option<Fiber>)| {
            let mut chain: Vec<Fiber> = Vec::with_capacity(1);
            Sight {
                group: self.groups.walk(cx, (all, finder.runtime), (&mut suspended, outermost), &mut chain),
                chain,
                handle: suspended.handle(),
                sp: suspended.stack.registers().map(|top| top.sp()),
                is_unreadable: matches!(suspended.stack, Stack::Unreadable),
                is_doubtful: suspended.fingerprint.is_some_and(|fingerprint| fingerprint.is_doubtful),
            }
        };
        batch.into_iter().map(sight).collect()
    }
}

impl Sight {
    pub fn id(&self) -> Option<u64> {
        self.chain.last()?.id
    }
}
