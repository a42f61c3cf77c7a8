//! Loads the BPF program, and tells it which processes to sample and what they have mapped.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use aya::maps::{self, Array, MapData};
use aya::programs::{PerfEvent, RawTracePoint};
use aya::{Ebpf, EbpfLoader};
use bytemuck::Zeroable;
use nix::unistd::Uid;

use super::layout::{BLOCK, Block, Follow, Mapping, NO_TABLE_YET, OBJECT, Plain, Space, SpaceKey};
use super::records::Records;
use super::tables::{Full, Tables, Uploaded};
use crate::sample::Measure;
use crate::sample::tally::Epoch;
use crate::target::modules::Image;
use crate::target::procfs::{self, Status};
use crate::walk::Tables as _;

const MISSING: &str = "the object is damaged";
const SWITCH_HOOKS: [[&str; 2]; 2] = [["on_switch", "sched_switch"], ["on_wakeup", "sched_wakeup"]];

/// What the BPF program is loaded for.
pub(in crate::sample) struct Setup {
    pub follows_all: bool,
    pub measure: Measure,
    pub frequency: u32,
}

pub(super) struct Kernel {
    loaded: Ebpf,
    /// The programs for context switches, each with its tracepoint.
    switch_hooks: &'static [[&'static str; 2]],
    pub program: RawFd,
    pub samples: Records,
    pub tables: Tables,
    lost: Array<MapData, u64>,
    followed: maps::HashMap<MapData, u32, u32>,
    idle_places: maps::HashMap<MapData, u64, u32>,
    spaces: maps::HashMap<MapData, Plain<SpaceKey>, Plain<Space>>,
    blocks: maps::HashMap<MapData, u64, Plain<Block>>,
}

impl Kernel {
    /// Loads the BPF program. An error says why that failed, as a clause to go in a longer message.
    pub fn load(setup: &Setup) -> Result<Self, String> {
        const CAP_SYS_ADMIN: u64 = 1 << 21;
        const CAP_PERFMON_AND_BPF: u64 = 3 << 38;
        let capabilities = Status::read(std::process::id()).map_or(0, |status| status.capabilities);
        if capabilities & CAP_SYS_ADMIN == 0 && capabilities & CAP_PERFMON_AND_BPF != CAP_PERFMON_AND_BPF {
            return Err(match Uid::effective().is_root() {
                true => "bpf needs CAP_BPF and CAP_PERFMON, which root has been denied here".into(),
                false => "bpf needs root, or CAP_BPF and CAP_PERFMON".into(),
            });
        }
        // Capabilities that were gained in a user namespace count only inside that namespace.
        let users = std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
        if users.split_whitespace().nth(2).is_some_and(|count| count.parse() != Ok(u32::MAX)) {
            return Err("bpf is not allowed inside a user namespace, as in a rootless container".into());
        }
        Self::try_load(setup, None).map_err(|error| {
            let cause =
                std::iter::successors(Some(&*error), |error| error.source()).last().unwrap_or(&*error);
            let first_line = cause.to_string().lines().next().unwrap_or_default().to_owned();
            let lockdown = std::fs::read_to_string("/sys/kernel/security/lockdown").unwrap_or_default();
            let code = cause.downcast_ref().and_then(io::Error::raw_os_error);
            refusal(code, &first_line, &format!("{lockdown}{error}"), is_new_enough())
        })
    }

    /// Loads the BPF program with no check of privileges. `chunks`, for tests, sets the size of the `chunks` map.
    pub fn try_load(setup: &Setup, chunks: Option<u32>) -> Result<Self, Box<dyn std::error::Error>> {
        const MAX_THREADS: u32 = 1 << 15;
        const MAX_IDLE_PLACES: u32 = 1 << 13;
        let &Setup { follows_all, ref measure, frequency } = setup;
        let switch_hooks = match measure {
            Measure::Processor | Measure::Event(_) => &[],
            Measure::Blocked => &SWITCH_HOOKS[..1],
            Measure::Stalls(_) => &SWITCH_HOOKS[..],
        };
        let finds_stalls = u32::from(matches!(measure, Measure::Stalls(_)));
        let least_run = (Duration::from_secs(1) / frequency / 4).as_nanos() as u64;
        let namespace = std::fs::metadata("/proc/self/ns/pid")?.ino() as u32;
        let (mut loader, all) = (EbpfLoader::new(), u32::from(follows_all));
        loader.override_global("pid_namespace", &namespace, true).override_global("follows_all", &all, true);
        loader.override_global("finds_stalls", &finds_stalls, true).override_global(
            "least_run",
            &least_run,
            true,
        );
        if !switch_hooks.is_empty() {
            loader.map_max_entries("threads", MAX_THREADS).map_max_entries("idle_places", MAX_IDLE_PLACES);
        }
        if let Some(chunks) = chunks {
            loader.map_max_entries("chunks", chunks);
        }
        let mut loaded = loader.load(OBJECT)?;
        let program: &mut PerfEvent = loaded.program_mut("on_sample").ok_or(MISSING)?.try_into()?;
        program.load()?;
        let program = program.fd()?.as_fd().as_raw_fd();
        if !follows_all {
            let on_fork = tracer(&mut loaded, "on_fork")?;
            on_fork.load()?;
            on_fork.attach("sched_process_fork")?;
        }
        for [name, _] in switch_hooks {
            tracer(&mut loaded, name)?.load()?;
        }
        let mut map = |name: &str| loaded.take_map(name).ok_or(MISSING);
        let (chunks, rows, programs) = (map("chunks")?, map("rows")?, map("programs")?);
        Ok(Self {
            program,
            samples: Records::new(map("samples")?.try_into()?),
            lost: map("lost")?.try_into()?,
            followed: map("followed")?.try_into()?,
            idle_places: map("idle_places")?.try_into()?,
            spaces: map("spaces")?.try_into()?,
            blocks: map("blocks")?.try_into()?,
            tables: Tables::new(chunks.try_into()?, rows.try_into()?, programs.try_into()?)?,
            switch_hooks,
            loaded,
        })
    }

    /// Starts following context switches, if the measure needs them.
    pub fn follow_switches(&mut self) -> io::Result<()> {
        self.switch_hooks.iter().try_for_each(|[name, tracepoint]| {
            tracer(&mut self.loaded, name)?.attach(tracepoint).map(drop).map_err(io::Error::other)
        })
    }

    pub fn stop_following_switches(&mut self) {
        self.switch_hooks
            .iter()
            .for_each(|[name, _]| _ = tracer(&mut self.loaded, name).map(RawTracePoint::unload));
    }

    /// Spares the BPF program a walk whenever a thread blocks at `place` again.
    pub fn mark_as_idle(&mut self, place: u64) {
        let _ = self.idle_places.insert(place, 0, 0);
    }

    /// The number of samples for which the ring buffer had no room.
    pub fn lost(&self) -> u64 {
        self.lost.get(&0, 0).unwrap_or(0)
    }

    /// Samples a process, and the processes that it forks from now on.
    pub fn follow(&mut self, pid: u32, from: Follow) {
        let _ = self.followed.insert(pid, from as u32, 0);
    }

    pub fn forget_exited(&mut self) {
        let exited: Vec<u32> = self.followed.keys().flatten().filter(|&pid| !procfs::is_alive(pid)).collect();
        exited.iter().for_each(|pid| _ = self.followed.remove(pid));
    }

    /// Makes the BPF program walk process `key` with the modules of `epoch`. Call [`set_mappings`](Self::set_mappings) first.
    pub fn set_space(&mut self, key: SpaceKey, epoch: &Epoch) -> Result<(), Full> {
        let modules = &epoch.program.modules;
        let space = Space {
            id: epoch.id,
            count: modules.code().count() as u32,
            initial_sp: modules.initial_sp().unwrap_or(0),
            first_execs: 0,
            thread_probe: self.tables.program_number(epoch.probing.probes.thread)?,
            base_probe: self.tables.program_number(epoch.probing.probes.base)?,
            probe_bias: epoch.probing.bias,
            notes_bases: epoch.probing.notes_bases().into(),
        };
        self.spaces.insert(Plain(key), Plain(space), 0).map_err(|_| Full("processes"))
    }

    /// Uploads the process's mappings of code, as `epoch` has them. Call this again when one of its modules gets its table.
    pub fn set_mappings(&mut self, epoch: &Epoch) -> Result<(), Full> {
        const WAITING: Uploaded = Uploaded { origin: 0, first_chunk: 0, chunks: NO_TABLE_YET };
        let mappings = Vec::from_iter(epoch.program.modules.code().map(|(range, image)| {
            let table = image.map_or(Uploaded::default(), |image| self.tables.get(image).unwrap_or(WAITING));
            let (mark_at, mark) = image.and_then(Image::mark).unwrap_or_default();
            let bias = image.map_or(0, |image| image.bias);
            let Uploaded { origin, first_chunk, chunks } = table;
            let origin = origin.wrapping_add(bias);
            Mapping { start: range.start, end: range.end, origin, bias, mark_at, mark, first_chunk, chunks }
        }));
        block_keys(epoch).zip(mappings.chunks(BLOCK)).try_for_each(|(key, part)| {
            let block: Block =
                std::array::from_fn(|index| part.get(index).copied().unwrap_or(Mapping::zeroed()));
            self.blocks.insert(key, Plain(block), 0).map_err(|_| Full("mappings"))
        })
    }

    pub fn remove_space(&mut self, key: SpaceKey) {
        let _ = self.spaces.remove(&Plain(key));
    }

    pub fn remove_mappings(&mut self, epoch: &Epoch) {
        block_keys(epoch).for_each(|key| _ = self.blocks.remove(&key));
    }
}

fn tracer<'a>(loaded: &'a mut Ebpf, name: &str) -> io::Result<&'a mut RawTracePoint> {
    loaded.program_mut(name).and_then(|program| program.try_into().ok()).ok_or(io::Error::other(MISSING))
}

fn is_new_enough() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let version = Vec::from_iter(release.split('.').take(2).map_while(|part| part.parse::<u32>().ok()));
    version[..] >= [6, 1][..] && std::path::Path::new("/sys/kernel/btf/vmlinux").exists()
}

/// Words the reason why the BPF program did not load. `evidence` is the kernel's lockdown setting and the verifier's log.
fn refusal(code: Option<i32>, cause: &str, evidence: &str, is_new_enough: bool) -> String {
    // Under lockdown the verifier acts as if the helper that reads the kernel's memory did not exist.
    let lacks_helper = ["unknown func bpf_probe_read_kernel", "cannot use helper bpf_probe_read_kernel"];
    if evidence.contains("[confidentiality]")
        || is_new_enough && lacks_helper.iter().any(|it| evidence.contains(it))
    {
        "the kernel is in lockdown for confidentiality, which forbids bpf to read its memory".into()
    } else if code == Some(libc::EPERM) {
        format!("a seccomp filter, a security module or lockdown forbids bpf ({cause})")
    } else if is_new_enough {
        format!("the kernel refuses bpf ({cause})")
    } else {
        format!("the kernel refuses bpf ({cause}), which needs Linux 6.1 with BTF")
    }
}

fn block_keys(epoch: &Epoch) -> impl Iterator<Item = u64> {
    (0..epoch.program.modules.code().count().div_ceil(BLOCK) as u64)
        .map(|place| u64::from(epoch.id) << 32 | place)
}

#[cfg(test)]
mod tests {
    // Lockdown is a setting of the whole machine, so a test cannot turn it on, and gives `refusal` sample text instead.
    #[test]
    fn lockdown_is_not_taken_for_an_old_kernel() {
        let reason =
            |evidence, is_new| super::refusal(Some(libc::EINVAL), "Invalid argument", evidence, is_new);
        assert!(reason("none integrity [confidentiality]", true).contains("lockdown"));
        assert!(reason("unknown func bpf_probe_read_kernel#113", true).contains("lockdown"));
        assert!(!reason("[none] integrity confidentiality", true).contains("6.1"));
        assert!(reason("unknown func bpf_probe_read_kernel#113", false).contains("6.1"));
    }
}
