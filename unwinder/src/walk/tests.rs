use super::*;
use crate::handmade::Function::{self, ByRbp, Computed, Plain, Root, SavesRbp, Switch};
use crate::handmade::{MODULES, Words};
use crate::x86::register::RAX;
use crate::x86::register::{R12, RBP};

const SP: u64 = 0x1000;

/// Walks `words`, and returns each frame's rsp and `boundary` flag. A second walk, which uses cached rules, must agree.
fn walk(top: Registers, root_sp: Option<u64>, words: &[(u64, u64)]) -> (Vec<(u64, bool)>, End) {
    let (mut walker, mut memory) = (Walker::default(), Words(words.iter().copied().collect()));
    let [first, second] = [(); 2].map(|()| {
        let mut frames = Vec::new();
        let end = walker.walk_to(
            &*MODULES,
            &mut memory,
            top,
            root_sp.map_or(Goal::ThreadRoot, Goal::Root),
            &mut frames,
        );
        (frames.iter().map(|frame| (frame.sp, frame.boundary)).collect(), end)
    });
    assert_eq!(first, second);
    first
}

fn at(function: Function) -> Registers {
    Registers::interrupted(function.inside(), SP)
}

#[test]
fn ordinary_frames_lead_to_the_root() {
    let words = [(SP + 16, Computed.inside()), (SP + 48, Root.inside())];
    assert_eq!(
        walk(at(Plain), None, &words),
        (vec![(SP, false), (SP + 24, false), (SP + 56, false)], End::Root)
    );
}

#[test]
fn a_return_address_belongs_to_the_instruction_before_it() {
    // The call is the last instruction of `Root`, so the return address is the start of the next function, `Switch`.
    assert_eq!(walk(at(Plain), None, &[(SP + 16, Switch.start())]).1, End::Root);
}

#[test]
fn rbp_comes_from_the_registers_or_from_a_callee() {
    let words = [(SP - 8, 0x2000), (SP, ByRbp.inside()), (0x2008, Root.inside())];
    let mut with_rbp = at(ByRbp);
    with_rbp.set(RBP, 0x2000);
    assert_eq!(walk(with_rbp, None, &words), (vec![(SP, false), (0x2010, false)], End::Root));
    assert_eq!(walk(at(SavesRbp), None, &words).0.last(), Some(&(0x2010, false)));
    assert_eq!(walk(at(ByRbp), None, &words).1, End::UnknownRegister);
}

#[test]
fn each_frame_has_its_own_registers() {
    let mut memory = Words([(SP - 8, 0x2000), (SP, ByRbp.inside()), (0x2008, Root.inside())].into());
    let mut top = at(SavesRbp);
    top.set(RBP, 7);
    top.set(RAX, 8);
    top.set(R12, 9);
    let (frames, end) = Walker::default().walk_with_registers(&*MODULES, &mut memory, top, None);
    let seen = Vec::from_iter(
        frames.iter().map(|(frame, it)| (frame.sp, it.sp(), [RBP, RAX, R12].map(|n| it.get(n)))),
    );
    let in_callers = [Some(0x2000), None, Some(9)];
    assert_eq!(
        seen,
        [(SP, SP, [7, 8, 9].map(Some)), (SP + 8, SP + 8, in_callers), (0x2010, 0x2010, in_callers)]
    );
    assert_eq!(end, End::Root);
}

#[test]
fn a_switch_is_a_boundary_and_may_lead_to_a_lower_address() {
    let words = [(SP, 0x3000), (0x3000, 0x100), (0x108, Root.inside())];
    assert_eq!(walk(at(Switch), None, &words), (vec![(SP, true), (0x110, false)], End::Root));
}

#[test]
fn a_continuation_ends_at_its_own_base_and_nowhere_else() {
    let to = |caller: Function| walk(at(Plain), Some(SP + 24), &[(SP + 16, caller.inside())]);
    assert_eq!(to(Switch), (vec![(SP, false), (SP + 24, true)], End::Root));
    assert_eq!(walk(at(Root), Some(SP + 24), &[]).1, End::MissedRoot);
}

#[test]
fn each_kind_of_damage_has_its_own_end() {
    let with_caller = |address: u64| walk(at(Plain), None, &[(SP + 16, address)]).1;
    assert_eq!([with_caller(0), with_caller(0x41)], [End::NullReturnAddress, End::NotCode]);
    assert_eq!(walk(at(Plain), None, &[]).1, End::Unreadable);
    let own_parent = [(SP, 0x3000), (0x3000, SP - 16), (SP - 8, Switch.inside())];
    assert_eq!(walk(at(Switch), None, &own_parent).1, End::Cycle);
}
