use super::*;
use crate::emulate::Code;
use crate::handmade::{MODULES, Pages, functions};
use crate::model::WaitKind;
use crate::target::memory::Cache;

const LOCK: u64 = 0x1_0000;
const OTHER: u64 = 0x1_0040;
const STACK: u64 = 0x2_0800;

// Each thread starts just after its system call, with the lock in rbx and another in rbp.
functions! {
    wants_lock: "2: xor eax, eax", "mov ecx, 2", "lock cmpxchg [rbx], ecx", "je 3f", "mov eax, 202", "xor esi, esi", "syscall",
        "jmp 2b", "3: xor eax, eax", "xchg [rbx], eax", "xor eax, eax", "xchg [rbp], eax", "ret";
    waits_on_condition: "2: cmp dword ptr [rbx], 9", "mov eax, 202", "xor esi, esi", "syscall", "jmp 2b";
    unlocks: "xor eax, eax", "xchg [rbx], eax", "ret";
    joins_the_readers: "lock inc dword ptr [rbx]", "lock dec dword ptr [rbx]", "ret";
}

fn with_sandbox<T>(act: impl FnOnce(&mut Sandbox<'_>) -> T) -> T {
    let mut pages = Pages::default();
    pages.put(LOCK, &[2]).put(OTHER, &[2]).put(STACK, &[0]);
    let (memory, code) = (&mut Cache::new(pages.source()), &mut Code::default());
    act(&mut Sandbox { modules: &MODULES, memory, now: None, code })
}

fn sleeper(sandbox: &mut Sandbox<'_>, pc: u64, number: i64, [lock, other]: [u64; 2]) -> Sleeper {
    let mut top = Registers::interrupted(pc, STACK);
    top.set(crate::x86::register::RBX, lock);
    top.set(crate::x86::register::RBP, other);
    let mut thread =
        Sleeper::new(sandbox, 1, top, Call { number, arguments: [lock, 0, 2, 0, 0, 0], sp: STACK, pc });
    thread.frames.truncate(1);
    thread
}

fn want(sandbox: &mut Sandbox<'_>, locks: [u64; 2]) -> (Sleeper, Want) {
    let thread = sleeper(sandbox, wants_lock(), libc::SYS_futex, locks);
    let Verdict::Wants(want) = wanted_lock(sandbox, &thread) else { panic!("no lock is wanted") };
    (thread, want)
}

#[test]
fn a_thread_wants_the_word_that_it_would_take() {
    with_sandbox(|sandbox| {
        let want = want(sandbox, [LOCK, OTHER]).1;
        assert_eq!((want.kind, want.lock), (WaitKind::Mutex, LOCK));
        let thread = sleeper(sandbox, waits_on_condition(), libc::SYS_futex, [LOCK, OTHER]);
        assert_eq!(wanted_lock(sandbox, &thread), Verdict::Other);
    });
}

#[test]
fn a_thread_holds_what_it_would_release_and_its_own_lock_only_if_it_releases_that_twice() {
    with_sandbox(|sandbox| {
        let mut wants = Wants::default();
        [LOCK, OTHER].into_iter().for_each(|lock| wants.add(want(sandbox, [lock, lock]).1));
        for (other, expected) in [(OTHER, OTHER), (LOCK, LOCK)] {
            let (thread, own) = want(sandbox, [LOCK, other]);
            assert_eq!(Vec::from_iter(locks_held(sandbox, &thread, Some(own), &wants)), [expected]);
        }
        for (function, expected) in [(unlocks(), &[LOCK][..]), (joins_the_readers(), &[])] {
            let thread = sleeper(sandbox, function, libc::SYS_nanosleep, [LOCK, OTHER]);
            assert_eq!(Vec::from_iter(locks_held(sandbox, &thread, None, &wants)), expected);
        }
    });
}
