//! Confirms that each call chain that was read from a running process has really existed.
//!
//! A read is *torn* if the fiber ran during it, and a fiber that switches rapidly can be torn the same way twice.
//! But a torn read gives a distinct call chain, and so a group of its own. One member that is certainly not torn
//! therefore confirms its whole group, however large.

use std::collections::BTreeMap;
use std::time::Duration;

use super::looks::{Finder, Looks};
use crate::fibers::{Context, Proof};
use crate::model::Cause;
use crate::runtimes::Program;
use crate::snapshot::capture;
use crate::target::pause::{self, Caution, Moment, Stop};
use crate::target::{Error, Process};

/// How many reads of a continuation must agree to confirm it. A read is torn only if the fiber changes state between the
/// reads of its "suspended" flag and of its stack. The chance of that is at most a half each time.
pub(super) const LOOKS: usize = 32;
/// How many must agree, after the first two, if the low byte of a count of the continuation's turns is the same at all of them.
/// If it runs, the chance of that is 1 in 256 each time.
const LOOKS_WITH_TURNS: usize = 2;
/// How many of a group's continuations to try to confirm in each of three rounds. The rounds end once one is confirmed.
const WAVES: [usize; 3] = [2, 32, usize::MAX];

/// Drops the groups in which no member can be confirmed. Returns how long the process was stopped to confirm members.
pub(super) fn chains(
    looks: &mut Looks,
    (program, cx): (&Program, &mut Context<'_>),
    process: &Process,
    caution: &mut Caution,
) -> Result<Duration, Error> {
    let uncounted = groups_with(looks, |proof| proof != Proof::Count);
    unconfirmed(looks, cx, uncounted, LOOKS).into_iter().for_each(|group| looks.drop_group(group));

    let unmarked = groups_with(looks, |proof| proof == Proof::Threads);
    if unmarked.is_empty() {
        return Ok(Duration::ZERO);
    }
    let source = cx.source;
    let in_stop = |moment: &Moment| {
        let mut still =
            capture::context(program, source, &capture::walk_threads(program, source, &moment.threads));
        Ok(unconfirmed(looks, &mut still, unmarked.clone(), 1))
    };
    match pause::while_paused(process, caution, Stop::Awake, in_stop) {
        Ok((groups, pause)) => {
            groups.into_iter().for_each(|group| looks.drop_group(group));
            pause.warnings.into_iter().for_each(|text| looks.seen.warn(Cause::Threads, text));
            Ok(pause.duration)
        }
        Err(error) if error.is_refusal() => {
            looks.seen.warn(Cause::Threads, format!(
                "a fiber that was running may be listed as suspended, with frames that it had left: confirming them takes a stop, and {error}"
            ));
            Ok(Duration::ZERO)
        }
        Err(error) => Err(error),
    }
}

/// Sleeps briefly, to add jitter. Evenly spaced reads could keep in step with a fiber's loop, and all be wrong the same way.
pub(super) fn lose_step() {
    std::thread::sleep(Duration::from_micros(10));
}

fn groups_with(looks: &mut Looks, is_wanted: fn(Proof) -> bool) -> Vec<usize> {
    let finders = Vec::from_iter(looks.members.iter().map(|members| Some(members.first()?.finder)));
    let mut has_wanted_proof = |finder: Finder| is_wanted(looks.attached(finder).instance.proof());
    (0..finders.len()).filter(|&group| finders[group].is_some_and(&mut has_wanted_proof)).collect()
}

/// Rereads members `count` times, and returns the `groups` in which no member stayed in its group every time. In each
/// other group, a member that did stay is moved to the front.
fn unconfirmed(looks: &mut Looks, cx: &mut Context<'_>, mut groups: Vec<usize>, count: usize) -> Vec<usize> {
    for wave in WAVES {
        // Each pair is a group, and an index among the group's members.
        let mut tried: BTreeMap<Finder, Vec<(usize, usize)>> = BTreeMap::new();
        for &group in &groups {
            for (place, member) in looks.members[group].iter().enumerate().take(wave) {
                tried.entry(member.finder).or_default().push((group, place));
            }
        }
        let mut witnesses: BTreeMap<usize, usize> = BTreeMap::new();
        for (finder, mut holding) in tried {
            for look in 0..count {
                if holding.is_empty() {
                    break;
                } else if look > 0 {
                    lose_step();
                }
                let handles =
                    Vec::from_iter(holding.iter().map(|&(group, place)| looks.members[group][place].handle));
                let mut sights = looks.look_again(cx, finder, &handles).into_iter();
                holding.retain(|&(group, place)| {
                    let member = &mut looks.members[group][place];
                    let Some(sight) =
                        sights.next().flatten().filter(|it| (it.group, it.id()) == (group, member.id))
                    else {
                        return false;
                    };
                    member.turns.take_if(|turns| Some(*turns) != sight.turns);
                    if member.turns.is_some() && look + 1 >= LOOKS_WITH_TURNS {
                        witnesses.insert(group, place);
                    }
                    !witnesses.contains_key(&group)
                });
            }
            witnesses.extend(holding);
        }
        witnesses.iter().for_each(|(&group, &place)| looks.members[group].swap(0, place));
        groups.retain(|group| !witnesses.contains_key(group));
    }
    groups
}
