//! Small inputs for unit tests: functions with hand-written CFI, which never run, and memory made of a few words.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use crate::fibers::{Context, Observations, Search, Suspended, finish_searches};
use crate::model::Fiber;
use crate::model::graph::InstanceId;
use crate::target::copy::MemoryCopy;
use crate::target::modules::{Image, Modules};
use crate::target::source::{PAGE, Source};
use crate::walk::Memory;

// One function for each variant of `Function`, in order, of 8 bytes each. Its CFI rule applies from its second byte on.
std::arch::global_asm!(
    ".macro function name, rule:vararg",
    ".org handmade + 8 * \\name, 0x90",
    ".cfi_startproc",
    "nop",
    "\\rule",
    ".fill 7, 1, 0x90",
    ".cfi_endproc",
    ".endm",
    ".pushsection .text.handmade, \"ax\"",
    ".globl handmade",
    "handmade:",
    "function 0, .cfi_def_cfa_offset 24",
    "function 1, .cfi_def_cfa rbp, 16",
    "function 2, .cfi_undefined rip",
    // CFA = **rsp + 16: DW_CFA_def_cfa_expression, 6 bytes; breg7 0, deref, deref, plus_uconst 16.
    "function 3, .cfi_escape 0x0f, 6, 0x77, 0, 0x06, 0x06, 0x23, 16",
    // CFA = rsp + 4 * 8: breg7 0, lit4, lit8, mul, plus.
    "function 4, .cfi_escape 0x0f, 6, 0x77, 0, 0x34, 0x38, 0x1e, 0x22",
    "function 5, .cfi_offset rbp, -16",
    ".popsection",
    ".purgem function",
);

#[derive(Clone, Copy)]
pub enum Function {
    /// An ordinary frame, with two words below its return address: the CFA is rsp + 24.
    Plain,
    ByRbp,
    Root,
    /// Its CFA is behind two pointers, as at the base of a fiber.
    Switch,
    Computed,
    /// It has its caller's rbp just below its return address.
    SavesRbp,
}

impl Function {
    pub fn start(self) -> u64 {
        unsafe extern "C" {
            safe fn handmade();
        }
        handmade as *const () as u64 + 8 * self as u64
    }

    /// An address in the function, to use as a pc or a return address: the CFI rule applies both there and one byte before.
    pub fn inside(self) -> u64 {
        self.start() + 4
    }
}

/// Assembles functions into the test's executable, each with an FDE. `name()` gives the address of each.
macro_rules! functions {
    ($($name:ident: $($line:literal),+;)+) => {$(
        std::arch::global_asm!(
            concat!(".globl ", stringify!($name), "\n.hidden ", stringify!($name), "\n", stringify!($name), ":"),
            ".cfi_startproc", $($line,)+ ".cfi_endproc",
        );

        #[allow(dead_code, reason = "some are called only by the others")]
        fn $name() -> u64 {
            unsafe extern "C" {
                safe fn $name();
            }
            $name as *const () as u64
        }
    )+};
}
pub(crate) use functions;

pub fn this_process() -> Source {
    Source::Live(std::process::id())
}

pub static MODULES: LazyLock<Modules> = LazyLock::new(|| Modules::default().reload(&this_process()).unwrap());

pub fn executable() -> &'static Image {
    MODULES.at(Function::Plain.start()).unwrap().image.as_ref().unwrap()
}

/// Fake memory: a map from addresses to words. A read of any other address fails.
pub struct Words(pub HashMap<u64, u64>);

impl Memory for Words {
    fn read_word(&mut self, address: u64) -> Option<u64> {
        self.0.get(&address).copied()
    }
}

/// The memory of a target that has no process. Neighbouring pages make one mapping.
#[derive(Default)]
pub struct Pages(BTreeMap<u64, [u8; PAGE as usize]>);

impl Pages {
    pub fn put_bytes(&mut self, start: u64, bytes: &[u8]) -> &mut Self {
        for (address, &byte) in (start..).zip(bytes) {
            self.0.entry(address - address % PAGE).or_insert([0; _])[(address % PAGE) as usize] = byte;
        }
        self
    }

    pub fn put(&mut self, start: u64, words: &[u64]) -> &mut Self {
        self.put_bytes(start, bytemuck::cast_slice(words))
    }

    pub fn source(&self) -> Source {
        let mut runs: Vec<(u64, Vec<u8>)> = Vec::new();
        for (&address, page) in &self.0 {
            match runs.last_mut() {
                Some((start, bytes)) if *start + bytes.len() as u64 == address => bytes.extend(page),
                _ => runs.push((address, page.into())),
            }
        }
        Source::Copy(
            MemoryCopy::of_pages(&Vec::from_iter(runs.iter().map(|(start, bytes)| (*start, &bytes[..]))))
                .into(),
        )
    }
}

/// Runs the search `find`, and returns its continuations and observations. The target has these pages, this
/// executable's code, and no threads.
pub fn read_all(
    pages: &Pages,
    find: impl FnOnce(&mut Context<'_>) -> Search,
) -> (Vec<(Suspended, Option<Fiber>)>, Observations) {
    let (source, mut seen) = (pages.source(), Observations::default());
    let cx = &mut Context::new(&MODULES, &source, Vec::new());
    let search = find(cx);
    let mut attached = finish_searches(cx, vec![(InstanceId::default(), search)], &mut seen).remove(0);
    (std::iter::from_fn(|| attached.next_batch(cx, &mut seen)).flatten().collect(), seen)
}

/// This executable's image, and the range of file addresses of `function`, which is one made by [`functions!`].
pub fn in_file(function: u64) -> (&'static Image, std::ops::Range<u64>) {
    (executable(), executable().table.function_range(function - executable().bias).unwrap())
}
