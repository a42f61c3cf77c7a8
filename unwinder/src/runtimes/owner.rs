//! Whose code a frame is, and which frame stands for a stack.

use crate::fibers::rust;
use crate::model::Owner;
use crate::symbols::{Frame, Stack};

const SYSTEM_CRATES: [&str; 5] = ["std", "core", "alloc", "__rustc", "panic_unwind"];
const SYSTEM_MODULES: [&str; 9] =
    ["libstdc++.", "libc++.", "libc.so", "libc-2", "libpthread", "ld-linux", "ld-musl", "libgcc_s", "[vdso]"];
/// System functions that are recognised by name, since a static program has them in its own module.
const SYSTEM_FUNCTIONS: [&str; 4] = ["_start", "start_thread", "clone", "clone3"];
/// Where build tools keep the source of libraries, and where compilers find system headers.
const DEPENDENCY_FOLDERS: [&str; 9] = [
    "/vendor/",
    "/registry/src/",
    "/git/checkouts/",
    "/rust/deps/",
    "/pkg/mod/",
    "/usr/include/",
    "/usr/local/include/",
    "/usr/lib/gcc/",
    "/include/c++/",
];

/// Whose code a frame is, going by the function's name, its module and its source file.
pub fn owner(frame: &Frame) -> Owner {
    if frame.module.as_deref() == Some(Frame::KERNEL) {
        return Owner::System;
    }
    let [function, file, module] =
        [&frame.function, &frame.file, &frame.module].map(|text| text.as_deref().unwrap_or_default());
    let is_system = || {
        // A file of std is not enough: by a macro or inlining, a line of std can be in a function of another crate.
        let is_in_std = file.starts_with("/rustc/") || file.contains("/rustlib/src/");
        is_in_std && !names_crate_outside_std(function)
            || rust::is_in_crate(frame, &SYSTEM_CRATES)
            || function.starts_with("__")
            || function.starts_with("pthread_")
            || SYSTEM_FUNCTIONS.contains(&function)
            || SYSTEM_MODULES.iter().any(|name| module.starts_with(name))
    };
    match super::claimed_owner(frame) {
        Some(owner) => owner,
        None if is_system() => Owner::System,
        None if DEPENDENCY_FOLDERS.iter().any(|folder| file.contains(folder)) => Owner::Dependency,
        None => Owner::User,
    }
}

fn names_crate_outside_std(function: &str) -> bool {
    const BUILT_WITH_STD: [&str; 7] =
        ["hashbrown", "test", "proc_macro", "compiler_builtins", "std_detect", "panic_abort", "unwind"];
    function.split_once("::").is_some_and(|(first, _)| {
        first.chars().all(|it| it.is_alphanumeric() || it == '_') && !BUILT_WITH_STD.contains(&first)
    })
}

/// The frame that says best what a run of library frames, innermost first, is doing: the frame that the program called.
pub fn called_frame(frames: &[Frame]) -> Option<&Frame> {
    /// Parts of the names of functions that only start a thread, or call what they are given.
    const PLUMBING: [&str; 9] = [
        "__libc_start",
        "std::rt::",
        "begin_short_backtrace",
        "thread_start",
        "std::thread::lifecycle",
        "panicking::",
        "catch_unwind",
        "call_once",
        "LocalKey",
    ];
    let name = |index: usize| frames[index].function.as_deref().unwrap_or_default();
    let is_plumbing = |index: usize| {
        let name = name(index).trim_start_matches("__");
        name == "main"
            || SYSTEM_FUNCTIONS.contains(&name)
            || super::is_plumbing(name)
            || PLUMBING.iter().any(|it| name.contains(it.trim_start_matches("__")))
    };
    // Without debug information, a task's code may be inlined in the runtime's `poll`. If so, prefer what `poll` called.
    let system = (0..frames.len()).take_while(|&index| owner_at(frames, index) == Owner::System).count();
    let polls = |index: usize| name(index).ends_with("::poll") || name(index).contains("block_on");
    let is_in_task = system < frames.len() && frames[system].file.is_none() && polls(system);
    let telling = |end: usize| (0..end).rfind(|&index| !is_plumbing(index) && !name(index).is_empty());
    let index = is_in_task.then(|| telling(system)).flatten().or_else(|| telling(frames.len()));
    index.map(|index| &frames[index]).or(frames.last())
}

/// Like [`owner`], but also recognises a compiler-generated `main`, by the function that `main` calls.
pub(crate) fn owner_at(frames: &[Frame], index: usize) -> Owner {
    let name = |index: usize| frames.get(index).and_then(|frame| frame.function.as_deref());
    let starts_program = |callee: &str| {
        callee.starts_with("std::rt::")
            || callee.ends_with("__rust_begin_short_backtrace")
            || super::starts_program(callee)
    };
    let is_generated = name(index) == Some("main") && name(index.wrapping_sub(1)).is_some_and(starts_program);
    if is_generated { Owner::System } else { owner(&frames[index]) }
}

/// The innermost frame of the program's own. Failing that, a dependency's innermost frame, or else the innermost of all.
pub fn top_frame(stack: &Stack) -> Option<&Frame> {
    first_of_program(&stack.frames, 0..stack.frames.len()).or(stack.frames.first())
}

/// The innermost frame of the program's own, but only if it has called into a dependency, directly or not.
pub fn frame_under_dependencies(stack: &Stack) -> Option<&Frame> {
    let owners = || (0..stack.frames.len()).map(|index| owner_at(&stack.frames, index));
    let own = owners().position(|owner| owner == Owner::User)?;
    owners().take(own).any(|owner| owner == Owner::Dependency).then(|| &stack.frames[own])
}

/// "idle tokio worker", for a thread that runs none of the program's code and waits for work.
pub fn idle_label(stack: &Stack) -> Option<&'static str> {
    let has_own = || (0..stack.frames.len()).any(|index| owner_at(&stack.frames, index) == Owner::User);
    super::idle_thread(&stack.frames).filter(|_| stack.end.is_complete() && !has_own())
}

/// The outermost frame of the program's own, or else of a dependency.
pub fn entry_frame(stack: &Stack) -> Option<&Frame> {
    first_of_program(&stack.frames, (0..stack.frames.len()).rev())
}

/// The first user frame in `order`, or else the first dependency frame: a program installed from a registry has
/// no user frames.
fn first_of_program(frames: &[Frame], order: impl Iterator<Item = usize> + Clone) -> Option<&Frame> {
    let first = |wanted: Owner| order.clone().find(|&index| owner_at(frames, index) == wanted);
    first(Owner::User).or_else(|| first(Owner::Dependency)).map(|index| &frames[index])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::walk::End;

    fn frame(function: &str, file: &str) -> Frame {
        Frame { function: Some(function.into()), file: Some(file.into()), ..Frame::default() }
    }

    #[test]
    fn each_tools_folder_holds_dependencies() {
        for file in [
            "/home/a/.cargo/registry/src/index-1/shuttle-0.8.0/src/sync/mutex.rs",
            "/usr/local/cargo/git/checkouts/pool-1/abc/src/lib.rs",
            "/usr/bin/../lib/gcc/x86_64-linux-gnu/12/../../../../include/c++/12/mutex",
            "/usr/include/fmt/core.h",
            "/home/a/shop/vendor/example.org/pool/pool.go",
            "/home/a/go/pkg/mod/example.org/x@v1.0.0/x.go",
            "/home/a/.opam/5.3.0/.opam-switch/build/eio.1.2/lib_eio/core/promise.ml",
        ] {
            assert_eq!(owner(&frame("wait", file)), Owner::Dependency, "{file}");
        }
        assert_eq!(owner(&frame("wait", "/home/a/app/include/wait.h")), Owner::User);
    }

    #[test]
    fn a_line_of_std_does_not_make_the_programs_function_stds() {
        let owner_of = |function| owner(&frame(function, "/rustc/1/library/core/src/hint.rs"));
        assert_eq!(owner_of("app::fill"), Owner::User);
        for function in
            ["black_box<u8>", "core::hint::black_box", "<T as app::Fill>::fill", "hashbrown::raw::find"]
        {
            assert_eq!(owner_of(function), Owner::System, "{function}");
        }
    }

    #[test]
    fn library_frames_are_headed_by_what_the_program_has_called() {
        let called = |names: &[&str]| {
            let named = |name: &&str| Frame { function: Some((*name).into()), ..Frame::default() };
            called_frame(&Vec::from_iter(names.iter().map(named)))
                .unwrap()
                .function
                .as_deref()
                .unwrap()
                .to_owned()
        };
        let (lock, poll, park) =
            ("std::sync::Mutex::lock_contended", "tokio::task::Core::poll", "tokio::park");
        assert_eq!(called(&["__syscall", lock, "std::panicking::try", poll, "tokio::block_on"]), lock);
        assert_eq!(called(&["__syscall", park, "tokio::block_on"]), "tokio::block_on");
        assert_eq!(called(&["__syscall", park, "core::ops::call_once", "start_thread", "__clone3"]), park);
    }

    #[test]
    fn a_stack_is_named_for_the_programs_own_frame_if_it_has_one() {
        let top = |frames: &[&Frame]| {
            let stack = Stack { frames: frames.iter().copied().cloned().collect(), end: End::Root };
            let name = |frame: &Frame| frame.function.as_deref().unwrap().to_owned();
            (name(top_frame(&stack).unwrap()), frame_under_dependencies(&stack).map(name))
        };
        let [start, main] = [frame("std::rt::lang_start", "/rustc/1/rt.rs"), frame("main", "")];
        let lock = frame("pool::lock", "/c/registry/src/index/pool-1.0.0/src/lib.rs");
        let pay = frame("app::pay", "src/main.rs");
        assert_eq!(top(&[&lock, &pay, &start, &main]), ("app::pay".into(), Some("app::pay".into())));
        assert_eq!(top(&[&pay, &lock, &start, &main]), ("app::pay".into(), None));
        assert_eq!(top(&[&lock, &start, &main]), ("pool::lock".into(), None));
        assert_eq!(top(&[&start, &main]), ("std::rt::lang_start".into(), None));
    }
}
