//! Why there is no stack for a fiber.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::{error, fmt};

use super::MAX_SIZE;

/// A fiber's stack could not be allocated. The message names the limit that was reached.
#[derive(Debug)]
pub struct StackError(Cause);

#[derive(Debug)]
enum Cause {
    TooLarge(usize),
    Mappings(usize),
    /// The name of a resource limit, its option in `ulimit`, and its value.
    Resource(&'static str, char, u64),
    Memory(io::Error),
}

impl StackError {
    pub(super) fn too_large(size: usize) -> Self {
        Self(Cause::TooLarge(size))
    }

    /// The kernel says `EAGAIN` after `mlockall`, and `ENOMEM` for every other limit, so look at which one we are at.
    pub(super) fn refused(error: io::Error) -> Self {
        let cause = match error.raw_os_error() {
            Some(libc::EAGAIN) => lowest_of(&[(libc::RLIMIT_MEMLOCK as _, "RLIMIT_MEMLOCK", 'l')]),
            _ => mapping_limit_reached().map(Cause::Mappings).or_else(|| lowest_of(&ADDRESS_LIMITS)),
        };
        Self(cause.unwrap_or(Cause::Memory(error)))
    }
}

fn mapping_limit_reached() -> Option<usize> {
    let limit: usize = fs::read_to_string("/proc/sys/vm/max_map_count").ok()?.trim().parse().ok()?;
    // Line by line: a buffer for the whole file would need one more mapping.
    let mappings =
        BufReader::new(File::open("/proc/self/maps").ok()?).split(b'\n').map_while(Result::ok).count();
    (mappings + 2 >= limit).then_some(limit)
}

/// A resource, its name, and its option in `ulimit`.
type Limit = (libc::c_int, &'static str, char);

/// Stacks count in full against both of these.
const ADDRESS_LIMITS: [Limit; 2] =
    [(libc::RLIMIT_AS as _, "RLIMIT_AS", 'v'), (libc::RLIMIT_DATA as _, "RLIMIT_DATA", 'd')];

fn lowest_of(limits: &[Limit]) -> Option<Cause> {
    let read = |&(resource, name, option): &Limit| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: it writes one `rlimit`.
        unsafe { libc::getrlimit(resource as _, &mut limit) };
        (limit.rlim_cur, name, option)
    };
    let (bytes, name, option) = limits.iter().map(read).min()?;
    (bytes != libc::RLIM_INFINITY).then_some(Cause::Resource(name, option, bytes))
}

impl fmt::Display for StackError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cannot allocate a fiber's stack: ")?;
        match &self.0 {
            Cause::TooLarge(size) => write!(f, "{size} bytes is too large; ask for at most {MAX_SIZE}"),
            Cause::Mappings(limit) => write!(
                f,
                "the process has reached vm.max_map_count ({limit} mappings); raise it with sysctl, \
                 or use Linux 6.13 or later, where a guard takes no mapping"
            ),
            Cause::Resource(name, option, bytes) => write!(
                f,
                "the process has reached {name} ({bytes} bytes); raise it with `ulimit -{option}`, or ask for smaller stacks"
            ),
            Cause::Memory(error) => {
                write!(f, "{error}; check vm.overcommit_memory, or ask for smaller stacks")
            }
        }
    }
}

impl error::Error for StackError {}
