//! The runtime's switches are right at every instruction.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::process::Command;

use fiberscope_tests::*;
use fiberscope_unwinder::snapshot::Target;
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

pub const STUBS: [&str; 6] =
    ["fiber_base", "resume_stub", "suspend_stub", "finish_stub", "system_stack_stub", "visit_stub"];

/// Where each stub is in a program, by the word of `nm`. A stub that is not in `STUBS` fails.
pub fn stubs_in(program: &Command) -> BTreeMap<&'static str, Range<u64>> {
    let symbols = succeed(Command::new("nm").args(["-C", "-S"]).arg(program.get_program()));
    let stubs: BTreeMap<_, _> = symbols
        .lines()
        .filter_map(|line| {
            let (place, name) = line.split_once(" fiberscope_runtime::switch::")?;
            let [start, size] =
                [0, 1].map(|at| u64::from_str_radix(place.split(' ').nth(at).unwrap(), 16).unwrap());
            Some((STUBS.into_iter().find(|&stub| stub == name)?, start..start + size))
        })
        .collect();
    let source = fs::read_to_string(repository().join("runtime/src/switch.rs")).unwrap();
    assert_eq!(stubs.len(), source.matches("#[unsafe(naked)]").count());
    stubs
}

#[test]
fn every_instruction_of_every_stub_runs_and_is_right() {
    for build in [Build::Debug, Build::Release] {
        let program = fixture(build, "switches", "");
        assert_eq!(stubs_in(&program).len(), STUBS.len());
        let report = check_run(&program, &["--only", &format!("switch::({})$", STUBS.join("|"))]);
        assert_eq!(
            (&report["faults"], &report["unrun"], &report["exit_code"]),
            (&[0; 0].into(), &[0; 0].into(), &0.into()),
            "{report:#}"
        );
    }
}

#[test]
fn whole_walks_are_right_throughout_the_program() {
    for build in [Build::Debug, Build::Release] {
        let report = check_run(&fixture(build, "switches", ""), &[]);
        assert_eq!(
            (&report["faults"], &report["exit_code"]),
            (&[0; 0].into(), &0.into()),
            "{:#}",
            report["faults"]
        );
        assert!(report["undecided"].as_u64().unwrap() * 50 < report["checked"].as_u64().unwrap());
    }
}

/// Takes a stopped program to the next instruction that it runs in a stub, and leaves it stopped there,
/// untraced. Returns the pc, or `None` once it is about to exit.
fn next_in_stubs(target: &Running, stubs: &[Range<u64>]) -> Option<u64> {
    let pid = Pid::from_raw(target.pid().parse().unwrap());
    let go_on = |how: fn(Pid, Option<Signal>) -> nix::Result<()>| loop {
        how(pid, None).unwrap();
        match waitpid(pid, Some(WaitPidFlag::__WALL)).unwrap() {
            WaitStatus::Stopped(_, Signal::SIGTRAP) => break Some(ptrace::getregs(pid).unwrap()),
            WaitStatus::PtraceEvent(_, _, nix::libc::PTRACE_EVENT_EXIT) => break None,
            _ => {}
        }
    };
    ptrace::seize(pid, ptrace::Options::PTRACE_O_TRACEEXIT).unwrap();
    waitpid(pid, Some(WaitPidFlag::__WALL)).unwrap();
    let mut pc = Some(go_on(ptrace::step).unwrap().rip);
    if !stubs.iter().any(|stub| pc.is_some_and(|pc| stub.contains(&pc))) {
        // Run on with the stubs full of breakpoints.
        let memory = fs::File::options().read(true).write(true).open(format!("/proc/{pid}/mem")).unwrap();
        let mut saved: Vec<Vec<u8>> =
            stubs.iter().map(|stub| vec![0; (stub.end - stub.start) as usize]).collect();
        for (stub, code) in stubs.iter().zip(&mut saved) {
            memory.read_exact_at(code, stub.start).unwrap();
            memory.write_all_at(&vec![0xcc; code.len()], stub.start).unwrap();
        }
        pc = go_on(ptrace::cont).map(|mut registers| {
            stubs.iter().zip(&saved).for_each(|(stub, code)| memory.write_all_at(code, stub.start).unwrap());
            registers.rip -= 1;
            ptrace::setregs(pid, registers).unwrap();
            registers.rip
        });
    }
    // It has never had a `SIGCONT`, so it stops again by itself.
    ptrace::detach(pid, None).unwrap();
    pc.inspect(|_| target.wait_for_state("T"))
}

/// A fiber is live from before its first resume until its `finish_stub` moves rsp, and ids count from 1.
#[test]
fn at_each_of_those_instructions_a_dump_shows_each_live_fiber_once() {
    for build in [Build::Debug, Build::Release] {
        let folder = tempfile::tempdir().unwrap();
        let program = fixture(build, "switches", "");
        // With no names to look up, not even by the C library's build id, a dump is quick.
        let stripped = folder.path().join("switches");
        succeed(Command::new("strip").arg(program.get_program()).arg("-o").arg(&stripped));
        let mut libc =
            fs::read(succeed(Command::new("cc").arg("-print-file-name=libc.so.6")).trim()).unwrap();
        let build_id = libc.windows(8).position(|bytes| bytes == b"\x03\0\0\0GNU\0").unwrap() + 8;
        libc[build_id] ^= 1;
        fs::write(folder.path().join("libc.so.6"), libc).unwrap();
        let target =
            Running::ready(Command::new(&stripped).arg("stop").env("LD_LIBRARY_PATH", folder.path()));
        target.wait_for_state("T");
        let maps = fs::read_to_string(format!("/proc/{}/maps", target.pid())).unwrap();
        let bias = u64::from_str_radix(maps.split('-').next().unwrap(), 16).unwrap();
        let stubs = stubs_in(&program);

        let places: Vec<_> = stubs.values().map(|range| range.start + bias..range.end + bias).collect();
        let (mut live, mut started, mut finished, mut dumps) = (BTreeSet::<u64>::new(), 0, 0, 0);
        while let Some(pc) = next_in_stubs(&target, &places) {
            let (&stub, range) = stubs.iter().find(|(_, range)| range.contains(&(pc - bias))).unwrap();
            let snapshot = Target::process(target.pid().parse().unwrap(), &Default::default())
                .unwrap()
                .snapshot()
                .unwrap();
            let place = format!("{build:?} {stub}+{}: {snapshot:?}", pc - bias - range.start);
            assert!(
                snapshot
                    .groups
                    .iter()
                    .map(|group| &group.stack)
                    .chain([&snapshot.threads[0].stack])
                    .all(|it| it.end.is_complete()),
                "{place}"
            );
            let fibers = snapshot
                .groups
                .iter()
                .flat_map(|group| group.members().flatten())
                .chain(&snapshot.threads[0].fibers);
            let ids: Vec<u64> = fibers.filter_map(|fiber| fiber.id).collect();
            let now = BTreeSet::from_iter(ids.iter().copied());
            assert_eq!(now.len(), ids.len(), "{place}");
            for &id in now.difference(&live) {
                started += 1;
                assert_eq!((id, stub, pc - bias), (started, "resume_stub", range.start), "{place}");
            }
            for _ in live.difference(&now) {
                finished += 1;
                assert_eq!(stub, "finish_stub", "{place}");
            }
            (live, dumps) = (now, dumps + 1);
        }
        assert!((started, finished) == (8, 8) && dumps > 300, "{started} {finished} {dumps}");
    }
}
