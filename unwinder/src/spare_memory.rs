//! How much more memory we can take without starving other processes. The target often shares our container.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The steps of a snapshot. Each has a higher memory limit than the one before, so that when one step reaches its
/// limit, the later steps still have room to process what it found.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    Finding,
    Grouping,
    Naming,
}

static LACKED_ROOM_FOR_NAMES: AtomicBool = AtomicBool::new(false);

/// Whether `step` may take `more` bytes. Our total is limited to a fraction of the memory that would be free without us.
pub(crate) fn allows(step: Step, more: u64) -> bool {
    /// A total of this many bytes is always allowed, since no snapshot can be taken with less.
    const LEAST: u64 = 16 << 20;
    const FRESH_FOR: Duration = Duration::from_millis(100);
    static FREE_WITHOUT_US: Mutex<Option<(Instant, u64)>> = Mutex::new(None);
    let Some(own) = own_bytes().filter(|own| own.saturating_add(more) > LEAST) else { return true };
    let mut known = FREE_WITHOUT_US.lock().unwrap_or_else(PoisonError::into_inner);
    known.take_if(|(time, _)| time.elapsed() > FRESH_FOR);
    let measure = || (Instant::now(), bytes().map_or(u64::MAX, |spare| spare.saturating_add(own)));
    let eighths = match step {
        Step::Finding => 3,
        Step::Grouping => 4,
        Step::Naming => 5,
    };
    let is_allowed = own.saturating_add(more) <= known.get_or_insert_with(measure).1 / 8 * eighths;
    if !is_allowed && matches!(step, Step::Naming) {
        LACKED_ROOM_FOR_NAMES.store(true, Ordering::Relaxed);
    }
    is_allowed
}

/// The warning that a result is incomplete for lack of memory. `what_is_missing` is the opening clause.
pub(crate) fn warning(what_is_missing: &str) -> String {
    format!(
        "{what_is_missing}: more would take memory that the machine or our control group cannot spare; \
         run fiberscope outside the container, or raise its limit"
    )
}

pub(crate) fn warning_about_continuations() -> String {
    warning("only some continuations are listed, and counts are too low")
}

/// A warning, if any debug information was ever left unread for lack of memory.
pub(crate) fn warning_about_names() -> Option<String> {
    let is_due = LACKED_ROOM_FOR_NAMES.load(Ordering::Relaxed);
    is_due
        .then(|| warning("debug information was left unread, so lines, inlined calls and types are missing"))
}

/// Our resident memory that no file backs.
fn own_bytes() -> Option<u64> {
    let pages = fs::read_to_string("/proc/self/statm").ok()?;
    let mut pages = pages.split(' ').skip(1).map(str::parse::<u64>);
    let (resident, of_files) = (pages.next()?.ok()?, pages.next()?.ok()?);
    Some(resident.saturating_sub(of_files) * 4096)
}

/// The number that follows `key` at the start of a line.
fn number_after(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
}

/// The spare memory in bytes: the minimum of what the machine and each of our control groups have left.
pub(crate) fn bytes() -> Option<u64> {
    let machine = number_after(&fs::read_to_string("/proc/meminfo").ok()?, "MemAvailable:")? * 1024;
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let left = groups.lines().filter_map(|line| left_in_group(Path::new("/sys/fs/cgroup"), line));
    Some(left.fold(machine, u64::min))
}

/// The bytes left in the group that a line of `/proc/PID/cgroup` names. `None` if no limit applies to the group.
fn left_in_group(mount: &Path, line: &str) -> Option<u64> {
    let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
    let (folder, limits, usage, prefix) = match controllers {
        // `memory.high` counts as a limit too, because above it the kernel slows the whole group down.
        "" => ("", &["memory.max", "memory.high"][..], "memory.current", ""),
        "memory" => ("memory", &["memory.limit_in_bytes"][..], "memory.usage_in_bytes", "total_"),
        _ => return None,
    };
    // This is tried for the group and each ancestor, up to the top of the mount, where a container may see its own group.
    let left = |group: &Path| {
        let text = |file: &str| fs::read_to_string(mount.join(folder).join(group).join(file)).ok();
        let number = |file: &str| text(file)?.trim().parse::<u64>().ok();
        let limit = limits.iter().filter_map(|file| number(file)).min()?;
        // Cached file pages count as free, since the kernel drops them before it kills a process for lack of memory.
        // But half of the active ones count as used, to leave them to the target.
        let statistics = text("memory.stat").unwrap_or_default();
        let cached = |list: &str| number_after(&statistics, &format!("{prefix}{list}_file ")).unwrap_or(0);
        Some(limit.saturating_sub(number(usage)?.saturating_sub(cached("inactive") + cached("active") / 2)))
    };
    Path::new(group.trim_start_matches('/')).ancestors().filter_map(left).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_group_above_ours_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (group, max, current) in
            [("pod", "1000", "900"), ("pod/app", "500", "100"), ("pod/app/job", "max", "50")]
        {
            fs::create_dir(mount.path().join(group)).unwrap();
            fs::write(mount.path().join(group).join("memory.max"), max).unwrap();
            fs::write(mount.path().join(group).join("memory.current"), current).unwrap();
        }
        assert_eq!(left_in_group(mount.path(), "0::/pod/app/job"), Some(100));
        assert_eq!(left_in_group(mount.path(), "0::/other"), None);
        fs::write(mount.path().join("pod/memory.stat"), "anon 700\ninactive_file 100\nactive_file 100\n")
            .unwrap();
        assert_eq!(left_in_group(mount.path(), "0::/pod/app/job"), Some(250));
        fs::write(mount.path().join("pod/app/job/memory.high"), "60").unwrap();
        assert_eq!(left_in_group(mount.path(), "0::/pod/app/job"), Some(10));
    }
}
