//! Which files each process has open, by the links in `/proc/PID/fd`. No file is opened.

use std::fs;
use std::os::fd::OwnedFd;

use foldhash::HashMap;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, Statx, StatxFlags};

use super::Reach;
use crate::target::procfs::{self, Stat, Status};

/// The most links that a survey reads of processes that are not the subject's relatives, unless in a second look.
const MAX_FAR_LINKS: usize = 20_000;

/// A process's folder of descriptors.
pub(super) struct Folder(OwnedFd);

impl Folder {
    pub fn open(tid: u32) -> Option<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        rustix::fs::open(format!("/proc/{tid}/fd"), flags, Mode::empty()).ok().map(Self)
    }

    /// The kernel's name for what a descriptor is open on: a path, or such as `pipe:[1234]`.
    pub fn link(&self, number: u32) -> Option<String> {
        let link = rustix::fs::readlinkat(&self.0, number.to_string(), Vec::new()).ok()?;
        Some(link.into_string().unwrap_or_else(|error| error.into_cstring().to_string_lossy().into()))
    }
}

/// How many files a process has open. Before Linux 6.2, this is the size of its table, which may be more.
pub(super) fn count(tid: u32) -> u64 {
    let exact =
        fs::metadata(format!("/proc/{tid}/fd")).map(|folder| folder.len()).ok().filter(|&count| count > 0);
    exact.unwrap_or_else(|| Status::read(tid).map_or(0, |status| status.descriptor_slots))
}

/// What the kernel has cached about an open file. It asks no server, so it cannot hang on NFS or FUSE.
pub(super) fn cached_status(tid: u32, number: u32) -> Option<Statx> {
    let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::SIZE;
    rustix::fs::statx(CWD, format!("/proc/{tid}/fd/{number}"), AtFlags::STATX_DONT_SYNC, wanted).ok()
}

/// The descriptors of one process, by their links.
pub(super) type Links = HashMap<String, Vec<u32>>;

/// The open files of other processes, each read when it is first needed.
pub(super) struct OpenFiles {
    reach: Reach,
    /// The links of each process, with the thread through which they were read. `None` if we may not read them.
    processes: HashMap<u32, Option<(u32, Links)>>,
    relatives: HashMap<u32, Vec<u32>>,
    everyone: Option<Vec<u32>>,
    far_links: usize,
}

impl OpenFiles {
    pub fn new(reach: Reach) -> Self {
        Self {
            reach,
            processes: HashMap::default(),
            relatives: HashMap::default(),
            everyone: None,
            far_links: 0,
        }
    }

    /// The processes whose links pass `test`, which also gets the process and a live thread of it. Also returns whether
    /// no other process can pass. The relatives of `pid` are searched first, since files are mostly shared by `fork`.
    pub fn search(&mut self, pid: u32, mut test: impl FnMut((u32, u32), &Links) -> bool) -> (Vec<u32>, bool) {
        if self.reach == Reach::Subjects {
            return (Vec::new(), false);
        }
        let relatives = self.relatives.entry(pid).or_insert_with(|| relatives(pid)).clone();
        let (mut found, mut is_complete) = (Vec::<u32>::new(), self.reach == Reach::SecondLook);
        let mut visit = |processes: &mut HashMap<_, _>, other: u32, found: &mut Vec<u32>| {
            match processes.entry(other).or_insert_with(|| read_links(other)) {
                Some((tid, links)) if test((other, *tid), links) => found.push(other),
                Some(_) => {}
                // A process of another user can have inherited a file through `sudo`, and is then in the same session.
                None => is_complete = is_complete && session(other) != session(pid),
            }
        };
        relatives.iter().for_each(|&other| visit(&mut self.processes, other, &mut found));
        if self.reach == Reach::Nearest && !found.is_empty() {
            return (found, false);
        }
        let everyone = self.everyone.get_or_insert_with(|| procfs::numbers_in("/proc").unwrap_or_default());
        // Go through the highest ids first: newer processes are the likelier.
        for &other in everyone.iter().rev().filter(|other| !relatives.contains(other)) {
            let is_new = !self.processes.contains_key(&other);
            if self.reach == Reach::Nearest && (!found.is_empty() || is_new && self.far_links > MAX_FAR_LINKS)
            {
                break;
            }
            visit(&mut self.processes, other, &mut found);
            if let (true, Some((_, links))) = (is_new, &self.processes[&other]) {
                self.far_links += links.len();
            }
        }
        (found, is_complete)
    }

    /// Whether the links of process `pid` itself pass `test`.
    pub fn has_own(&mut self, pid: u32, mut test: impl FnMut((u32, u32), &Links) -> bool) -> bool {
        self.reach == Reach::Nearest
            && (self.processes.entry(pid).or_insert_with(|| read_links(pid)).as_ref())
                .is_some_and(|(tid, links)| test((pid, *tid), links))
    }

    /// Whether some process's files were not searched, for lack of permission or because there are too many.
    pub fn has_skipped_any(&self) -> bool {
        self.far_links > MAX_FAR_LINKS || self.processes.values().any(Option::is_none)
    }
}

fn session(pid: u32) -> Option<u64> {
    Stat::of_process(pid).map(|stat| stat.number(Stat::SESSION))
}

/// A process's children, its parent, its siblings and itself.
fn relatives(pid: u32) -> Vec<u32> {
    let mut all = procfs::children(pid);
    if let parent @ 1.. = Status::read(pid).map_or(0, |status| status.parent) {
        all.push(parent);
        // The children of the first process are every service on the machine, and share nothing.
        if parent > 1 {
            all.extend(procfs::children(parent).into_iter().filter(|&sibling| sibling != pid));
        }
    }
    all.push(pid);
    all
}

/// The links of a process, and the thread through which they were read. A process that has exited has no links.
fn read_links(pid: u32) -> Option<(u32, Links)> {
    let mut links = Links::default();
    // A main thread that has exited has no files, while the other threads still do.
    let has_exited = |tid: u32| procfs::thread_has_exited(pid, tid);
    let other_thread = || procfs::threads(pid).ok()?.into_iter().find(|&tid| !has_exited(tid));
    let Some(tid) = Some(pid).filter(|&main| !has_exited(main)).or_else(other_thread) else {
        return Some((pid, links));
    };
    let (folder, numbers) =
        (Folder::open(tid), procfs::numbers_in(&format!("/proc/{tid}/fd")).unwrap_or_default());
    for &number in &numbers {
        if let Some(link) = folder.as_ref()?.link(number) {
            links.entry(link).or_default().push(number);
        }
    }
    // Root without `CAP_SYS_PTRACE` may list the folder, and still not read its links.
    let is_forbidden = folder.is_none() || links.is_empty() && !numbers.is_empty();
    (!is_forbidden || has_exited(tid)).then_some((tid, links))
}
