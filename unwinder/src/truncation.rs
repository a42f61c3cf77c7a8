//! Survives a file being cut short while we have it mapped, as when `cp` writes over a program that has run.
//!
//! Reading past a mapped file's end raises `SIGBUS`. The handler maps zeroes over the lost pages, and
//! every parser treats the zeroes as a damaged file.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::{mem, ptr};

use memmap2::Mmap;

/// The address range of one file mapping, as a node of a linked list. Nodes are never freed, so that the signal
/// handler needs no lock. A node whose `end` is zero is vacant, and can be reused.
#[derive(Default)]
struct Entry {
    start: AtomicUsize,
    end: AtomicUsize,
    next: Option<&'static Entry>,
}

static FIRST: AtomicPtr<Entry> = AtomicPtr::new(ptr::null_mut());
static VACANT: Mutex<Vec<&Entry>> = Mutex::new(Vec::new());
static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

/// A file mapping that is registered with the `SIGBUS` handler until it is dropped.
pub(crate) struct Listed(Mmap, &'static Entry);

impl Listed {
    pub fn new(map: Mmap) -> Self {
        let mut vacant = VACANT.lock().unwrap_or_else(PoisonError::into_inner);
        let entry = vacant.pop().unwrap_or_else(|| {
            let entry: &Entry = Box::leak(Box::new(Entry { next: first(), ..Entry::default() }));
            FIRST.store(ptr::from_ref(entry).cast_mut(), Ordering::SeqCst);
            entry
        });
        entry.start.store(map.as_ptr().addr(), Ordering::SeqCst);
        entry.end.store(map.as_ptr_range().end.addr(), Ordering::SeqCst);
        Self(map, entry)
    }
}

impl AsRef<[u8]> for Listed {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.1.end.store(0, Ordering::SeqCst);
        VACANT.lock().unwrap_or_else(PoisonError::into_inner).push(self.1);
    }
}

fn first() -> Option<&'static Entry> {
    // SAFETY: every entry in the list comes from `Box::leak`, and so is never freed.
    unsafe { FIRST.load(Ordering::SeqCst).as_ref() }
}

/// Installs our `SIGBUS` handler, once. It stays until a `SIGBUS` with another cause makes it restore the previous handler.
pub(crate) fn survive() {
    // SAFETY: zeroes are a valid `sigaction`, and `on_fault` has the signature for `SA_SIGINFO`.
    PREVIOUS.get_or_init(|| unsafe {
        let [mut ours, mut previous]: [libc::sigaction; 2] = mem::zeroed();
        (ours.sa_sigaction, ours.sa_flags) =
            (on_fault as *const () as usize, libc::SA_SIGINFO | libc::SA_ONSTACK);
        libc::sigaction(libc::SIGBUS, &ours, &mut previous);
        previous
    });
}

extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    const PAGE: usize = 4096;
    // SAFETY: the kernel passes a valid `siginfo_t`.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr()) };
    // `end` is read twice, since another thread may be reusing the entry for another mapping.
    let end_if_it_holds = |entry: &Entry| {
        let [end, start, still] =
            [&entry.end, &entry.start, &entry.end].map(|word| word.load(Ordering::SeqCst));
        (end == still && (start..end).contains(&address.addr())).then_some(end)
    };
    let mut entries = std::iter::successors(first(), |entry| entry.next);
    let end = entries.find_map(end_if_it_holds).filter(|_| code == libc::BUS_ADRERR);
    let page = address.map_addr(|at| at & !(PAGE - 1));
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
    // SAFETY: the pages belong to a mapping that the faulting thread keeps alive. Any other fault repeats under the
    // previous handler when we return, and a signal that a process sent is raised again.
    unsafe {
        let map_zeroes = |end: usize| libc::mmap(page, end - page.addr(), libc::PROT_READ, flags, -1, 0);
        if end.is_none_or(|end| map_zeroes(end) == libc::MAP_FAILED) {
            libc::sigaction(signal, PREVIOUS.get().unwrap_or(&mem::zeroed()), ptr::null_mut());
            if code <= 0 {
                libc::raise(signal);
            }
        }
    }
}
