//! How much more memory we can take without crowding anyone. A target is often in the same container.

use std::fs;
use std::path::Path;

use super::procfs;

/// The least that the machine and each of our control groups have left.
pub(super) fn bytes() -> Option<u64> {
    let machine = procfs::bytes_in("/proc/meminfo", "MemAvailable:")?;
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    Some(
        groups
            .lines()
            .filter_map(|line| left_in_group(Path::new("/sys/fs/cgroup"), line))
            .fold(machine, u64::min),
    )
}

/// `line` is one of `/proc/PID/cgroup`. Nothing, if it has no limit.
fn left_in_group(mount: &Path, line: &str) -> Option<u64> {
    let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
    let (folder, files) = match controllers {
        "" => ("", ["memory.max", "memory.current"]),
        "memory" => ("memory", ["memory.limit_in_bytes", "memory.usage_in_bytes"]),
        _ => return None,
    };
    // A container may see its own group at the top of the mount, which is the last of these.
    let left = |group: &Path| {
        let read = |file: &str| {
            fs::read_to_string(mount.join(folder).join(group).join(file)).ok()?.trim().parse::<u64>().ok()
        };
        Some(read(files[0])?.saturating_sub(read(files[1])?))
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
    }
}
