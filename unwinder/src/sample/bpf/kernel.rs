//! Loads the walker into the kernel, and gives it the tables and the address spaces.

use std::cmp::Reverse;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;

use aya::maps::{self, Array, MapData, RingBuf};
use aya::programs::{PerfEvent, RawTracePoint};
use aya::{Ebpf, EbpfLoader};
use bytemuck::Zeroable;
use foldhash::{HashMap, HashSet};

use super::layout::{
    self, CHUNK, Chunk, Follow, Kind, MAX_MAPPINGS, Mapping, OBJECT, Plain, Row, Space, SpaceKey, Steps,
};
use crate::cfi::way::Way;
use crate::fibers::{Program, runtimes_in};
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::procfs::{self, Status};
use crate::walk::Tables;

/// Where a module's rows are in the kernel.
#[derive(Clone, Copy, Default)]
struct Uploaded {
    origin: u64,
    first_chunk: u32,
    chunks: u32,
}

pub(super) struct Kernel {
    _loaded: Ebpf,
    pub program: RawFd,
    pub samples: RingBuf<MapData>,
    lost: Array<MapData, u64>,
    followed: maps::HashMap<MapData, u32, u32>,
    spaces: maps::HashMap<MapData, Plain<SpaceKey>, Plain<Space>>,
    chunks: maps::HashMap<MapData, u32, Plain<Chunk>>,
    rows: maps::HashMap<MapData, u32, Plain<Row>>,
    row_numbers: HashMap<Row, u32>,
    ways: maps::HashMap<MapData, u32, Plain<Steps>>,
    known_ways: Vec<&'static Way>,
    /// By the identity of a module's file, so that processes share them.
    tables: HashMap<u64, Uploaded>,
    chunk_count: u32,
}

impl Kernel {
    /// Fails with the reason, as a clause.
    pub fn load() -> Result<Self, String> {
        const CAP_SYS_ADMIN: u64 = 1 << 21;
        const CAP_PERFMON_AND_BPF: u64 = 3 << 38;
        let capabilities = Status::read(std::process::id()).map_or(0, |status| status.capabilities);
        if capabilities & CAP_SYS_ADMIN == 0 && capabilities & CAP_PERFMON_AND_BPF != CAP_PERFMON_AND_BPF {
            return Err("bpf needs root, or CAP_BPF and CAP_PERFMON".into());
        }
        // Capabilities that were gained in a user namespace count only there.
        let users = std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
        if users.split_whitespace().nth(2).is_some_and(|count| count.parse() != Ok(u32::MAX)) {
            return Err("bpf is not allowed inside a user namespace, as in a rootless container".into());
        }
        Self::try_load().map_err(|error| {
            let cause =
                std::iter::successors(Some(&*error), |error| error.source()).last().unwrap_or(&*error);
            let first_line = cause.to_string().lines().next().unwrap_or_default().to_owned();
            match cause.downcast_ref().and_then(io::Error::raw_os_error) {
                Some(libc::EPERM) => {
                    format!("a seccomp filter, a security module or lockdown forbids bpf ({first_line})")
                }
                _ => format!("the kernel refuses bpf ({first_line}), which needs Linux 6.1 with BTF"),
            }
        })
    }

    fn try_load() -> Result<Self, Box<dyn std::error::Error>> {
        const MISSING: &str = "the object is damaged";
        let namespace = std::fs::metadata("/proc/self/ns/pid")?.ino() as u32;
        let mut loaded = EbpfLoader::new().override_global("pid_namespace", &namespace, true).load(OBJECT)?;
        let program: &mut PerfEvent = loaded.program_mut("on_sample").ok_or(MISSING)?.try_into()?;
        program.load()?;
        let program = program.fd()?.as_fd().as_raw_fd();
        let on_fork: &mut RawTracePoint = loaded.program_mut("on_fork").ok_or(MISSING)?.try_into()?;
        on_fork.load()?;
        on_fork.attach("sched_process_fork")?;
        let mut map = |name: &str| loaded.take_map(name).ok_or(MISSING);
        Ok(Self {
            program,
            samples: map("samples")?.try_into()?,
            lost: map("lost")?.try_into()?,
            followed: map("followed")?.try_into()?,
            spaces: map("spaces")?.try_into()?,
            chunks: map("chunks")?.try_into()?,
            rows: map("rows")?.try_into()?,
            row_numbers: HashMap::from_iter([(Row::of_kind(Kind::Missing), 0)]),
            ways: map("ways")?.try_into()?,
            known_ways: Vec::new(),
            tables: HashMap::default(),
            chunk_count: 0,
            _loaded: loaded,
        })
    }

    /// The samples for which there was no room.
    pub fn lost(&self) -> u64 {
        self.lost.get(&0, 0).unwrap_or(0)
    }

    /// Samples a process, and those that it makes from now on.
    pub fn follow(&mut self, pid: u32, from: Follow) {
        let _ = self.followed.insert(pid, from as u32, 0);
    }

    pub fn forget_exited(&mut self) {
        let exited: Vec<u32> = self.followed.keys().flatten().filter(|&pid| !procfs::is_alive(pid)).collect();
        exited.iter().for_each(|pid| _ = self.followed.remove(pid));
    }

    /// What does not fit is left out, and its samples say that it is not loaded. The mappings that start
    /// at one of `wanted` are the last to be, and then the largest.
    pub fn set_space(&mut self, key: SpaceKey, id: u32, program: &Program, wanted: &HashSet<u64>) {
        let mut code: Vec<_> = program.modules.code().collect();
        code.sort_by_key(|(range, _)| Reverse((wanted.contains(&range.start), range.end - range.start)));
        code.truncate(MAX_MAPPINGS);
        code.sort_by_key(|(range, _)| range.start);

        let mut space = Space {
            id,
            initial_sp: program.modules.initial_sp().unwrap_or(0),
            way_to_name: self.way_number(program.way_to_name()).unwrap_or(0).into(),
            ..Space::zeroed()
        };
        for (range, image) in code {
            let Some(table) = image.map_or(Some(Uploaded::default()), |image| self.upload(image)) else {
                continue;
            };
            let (mark_at, mark) = image.and_then(Image::mark).unwrap_or_default();
            let bias = image.map_or(0, |image| image.bias);
            space.mappings[space.count as usize] = Mapping {
                start: range.start,
                end: range.end,
                origin: table.origin.wrapping_add(bias),
                bias,
                mark_at,
                mark,
                first_chunk: table.first_chunk,
                chunks: table.chunks,
            };
            space.count += 1;
        }
        let _ = self.spaces.insert(Plain(key), Plain(space), 0);
    }

    pub fn remove_space(&mut self, key: SpaceKey) {
        let _ = self.spaces.remove(&Plain(key));
    }

    /// Has the rows of a file ready for a process that will load it.
    pub fn prepare(&mut self, file: &ModuleFile) {
        runtimes_in(file);
        self.upload(file);
    }

    fn upload(&mut self, image: &ModuleFile) -> Option<Uploaded> {
        let identity = image.identity;
        if let Some(&known) = self.tables.get(&identity) {
            return Some(known);
        }
        let origin = image.elf.segments().first()?.address;
        // The flag says that the entry starts a row. At one address, that wins over the end of the function before.
        let mut entries: Vec<(u32, bool, u32)> = vec![(0, false, 0)];
        let mut functions = image.table.functions().chain(image.table.undescribed_stubs()).peekable();
        while let Some((start, function)) = functions.next() {
            let next =
                functions.peek().map(|&(next, _)| next).filter(|&next| next > start).unwrap_or(u64::MAX);
            let mut rows: Vec<(u64, bool, Row)> = Vec::with_capacity(function.rows.len());
            for (&start, row) in function.starts.iter().zip(&function.rows) {
                rows.push((start, true, Row::new(row, self.way_number(row.way)?, &image.table)));
            }
            let after = Row::of_kind(if function.damaged { Kind::Damaged } else { Kind::Missing });
            for (address, starts, row) in
                rows.into_iter().chain([(function.end.clamp(start, next), false, after)])
            {
                if let Ok(offset) = u32::try_from(address.wrapping_sub(origin)) {
                    entries.push((offset, starts, self.number(row)?));
                }
            }
        }
        entries.sort_unstable_by_key(|&(offset, starts, _)| (offset, !starts));
        entries.dedup_by_key(|&mut (offset, ..)| offset);
        entries.dedup_by_key(|&mut (.., row)| row);

        let first_chunk = self.chunk_count;
        for part in entries.chunks(CHUNK) {
            let chunk: Chunk = std::array::from_fn(|index| part[index.min(part.len() - 1)])
                .map(|(offset, _, row)| [offset, row]);
            self.chunks.insert(self.chunk_count, Plain(chunk), 0).ok()?;
            self.chunk_count += 1;
        }
        Some(*self.tables.entry(identity).or_insert(Uploaded {
            origin,
            first_chunk,
            chunks: self.chunk_count - first_chunk,
        }))
    }

    /// From 1, and zero for none.
    fn way_number(&mut self, way: Option<&'static Way>) -> Option<u32> {
        let Some(way) = way else { return Some(0) };
        let known = self.known_ways.iter().position(|&known| std::ptr::eq(known, way));
        let number = known.unwrap_or(self.known_ways.len()) as u32 + 1;
        if known.is_none() {
            self.ways.insert(number, Plain(layout::steps(way)), 0).ok()?;
            self.known_ways.push(way);
        }
        Some(number)
    }

    fn number(&mut self, row: Row) -> Option<u32> {
        if let Some(&number) = self.row_numbers.get(&row) {
            return Some(number);
        }
        let number = self.row_numbers.len() as u32;
        self.rows.insert(number, Plain(row), 0).ok()?;
        self.row_numbers.insert(row, number);
        Some(number)
    }
}
