//! Lists the continuations that look the same twice in a row, and counts the others.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::fibers::{Attached, Context, Observations, Proof, Stack, Suspended, Wanted};
use crate::model::Fiber;
use crate::model::graph::Party;
use crate::runtimes::Program;
use crate::snapshot::groups::Groups;
use crate::target::source::BATCH;

/// Continuations, each with its outermost fiber if the runtime has supplied that fiber.
type Continuations = Vec<(Suspended, Option<Fiber>)>;

/// The delay before each further look at continuations that have changed. A garbage collector may be moving their stacks.
const RETRIES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(2), Duration::from_millis(20)];

/// What one look at a continuation has shown.
pub(super) struct Sight {
    pub handle: u64,
    /// The index of the continuation's group.
    pub group: usize,
    /// The continuation's fibers, innermost first.
    pub chain: Vec<Fiber>,
    sp: Option<u64>,
    is_unreadable: bool,
    is_doubtful: bool,
    pub turns: Option<u8>,
}

/// Leaves out `turns`: a continuation may have run, and come back to the same place.
impl PartialEq for Sight {
    fn eq(&self, other: &Self) -> bool {
        let place = |it: &Self| (it.handle, it.group, it.sp, it.is_unreadable, it.is_doubtful);
        place(self) == place(other) && self.chain == other.chain
    }
}

/// Identifies the instance that found a continuation: the indices of a search and of a runtime.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Finder {
    search: usize,
    pub runtime: usize,
}

/// A continuation that is listed in the snapshot.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub finder: Finder,
    pub handle: u64,
    /// The id of the continuation's outermost fiber.
    pub id: Option<u64>,
    pub is_doubtful: bool,
    /// Its count of turns, if that has been the same at every look.
    pub turns: Option<u8>,
}

#[derive(Default)]
pub(super) struct Looks {
    /// The instances, indexed by search and then by runtime.
    searches: Vec<Vec<Attached>>,
    pub groups: Groups,
    /// The listed continuations, indexed by group.
    pub members: Vec<Vec<Member>>,
    /// What the searches and looks have learnt. The wait-for graph comes from the first look only.
    pub seen: Observations,
    /// The tasks that were seen to change.
    pub changed: HashSet<Party>,
    pub moving: usize,
}

impl Looks {
    pub fn new(all: Vec<Attached>, seen: Observations) -> Self {
        Self { searches: vec![all], seen, ..Self::default() }
    }

    pub fn attached(&mut self, finder: Finder) -> &mut Attached {
        &mut self.searches[finder.search][finder.runtime]
    }

    /// The finders of the runtimes that mark their suspended fibers.
    pub fn marking_finders(&self) -> Vec<Finder> {
        let marks = |&runtime: &usize| self.searches[0][runtime].instance.proof() != Proof::Threads;
        (0..self.searches[0].len()).filter(marks).map(|runtime| Finder { search: 0, runtime }).collect()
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
            // Sleep only if a stack was unreadable, as while a garbage collector moves it. Retry other changes at once.
            if unsettled.iter().any(|sight| sight.is_unreadable) {
                std::thread::sleep(wait);
            }
            unsettled = self.settle(cx, finder, unsettled, retry + 1 == RETRIES.len());
        }
        self.moving += unsettled.len();
    }

    /// Rereads the continuations in `sights`, and adds the unchanged ones to the snapshot. Returns the new reads of the rest,
    /// except for continuations that are running or have gone.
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
                    self.list(finder, Sight { turns: new.turns.filter(|_| new.turns == old.turns), ..new });
                    continue;
                }
                Some(new) => unsettled.push(new),
                None => self.moving += 1,
            }
            self.changed.extend(id.map(|id| Party::Task { instance, id }));
        }
        unsettled
    }

    /// Lists the continuations of runtimes that search memory. There are two searches, because a search misses a fiber
    /// if the program moves its pointer to the fiber into memory that was already searched.
    fn settle_searched(&mut self, program: &Program, cx: &mut Context<'_>, runtimes: &[usize]) {
        // The keys are a runtime and a handle. The values of `listed` are a group and an index among its members.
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
                        // Skip it if listed, but reread it by this search, which has the newer address of the pointer to it.
                        known.inspect(|&&(group, place)| self.members[group][place].finder = finder).is_none()
                    });
                    let handles = Vec::from_iter(batch.iter().map(|(suspended, _)| suspended.handle()));
                    let first = self.walk(cx, finder, batch);
                    for (old, new) in first.into_iter().zip(self.look_again(cx, finder, &handles)) {
                        let which = (finder.runtime, old.handle);
                        found.insert(which);
                        match new.filter(|new| *new == old) {
                            // A continuation that was found by a guess is listed only if the second search agrees.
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

    /// Adds a continuation to its group. Returns its index among the group's members.
    fn list(&mut self, finder: Finder, mut sight: Sight) -> usize {
        self.members.resize_with(self.groups.members.len(), Vec::new);
        let Sight { group, handle, is_doubtful, turns, .. } = sight;
        self.members[group].push(Member { finder, handle, id: sight.id(), is_doubtful, turns });
        self.groups.members[group].fibers.append(&mut sight.chain);
        self.members[group].len() - 1
    }

    /// Leaves a group out, and counts its members as moving.
    pub fn drop_group(&mut self, group: usize) {
        self.moving += std::mem::take(&mut self.members[group]).len();
        self.groups.members[group].fibers.clear();
    }

    /// Reads the continuations again. Returns what was seen for each handle, or `None` where it is no longer suspended.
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
                turns: suspended.turns,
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
