use super::*;
use crate::handmade::{Pages, read_all};

const FIBER_RETURN: u64 = 0x4000;

/// Lays out a stack of the smallest size, which is suspended at `pc`. Its id is `pc` too.
fn add_stack(pages: &mut Pages, info: u64, pc: u64, parent: u64) {
    let (sp, handler) = (info + 256, info + StackInfo::SIZE as u64 + 520);
    pages.put(info, &[sp, sp + 64, handler, 0, 0, 0, pc]).put(sp, &[pc]);
    pages.put(handler - HANDLER - 8, &[FIBER_RETURN]).put(handler + PARENT, &[parent]);
}

/// The pc of each continuation, and whether it has leaked.
fn continuations(pages: &Pages) -> Vec<(u64, bool)> {
    let (start_program, runstack, resume) = (0..0, 0..0, 0..0);
    let build = Build {
        minor: Some(3),
        fiber_return: FIBER_RETURN,
        start_program,
        runstack,
        resume,
        has_frame_pointers: false,
    };
    let (found, _) = read_all(pages, |cx| search::start(build, cx));
    found.iter().map(|(it, _)| (it.stack.registers().unwrap().pc(), it.leaked)).collect()
}

#[test]
fn a_chain_is_listed_from_its_innermost_stack_and_has_leaked_if_no_block_leads_to_it() {
    let (outer, inner, lost) = (0x1_0100, 0x1_0500, 0x1_0900);
    let mut pages = Pages::default();
    add_stack(&mut pages, outer, 0xa, 0);
    add_stack(&mut pages, inner, 0xb, outer);
    add_stack(&mut pages, lost, 0xc, 0);
    pages.put(0x2_0100, &[CONTINUATION_HEADERS[1] | COLOUR, inner + 1]);
    assert_eq!(continuations(&pages), [(0xb, false), (0xc, true)]);
}

#[test]
fn a_stack_in_the_cache_is_no_continuation() {
    let mut pages = Pages::default();
    add_stack(&mut pages, 0x1_0100, 0xa, 0);
    assert_eq!(continuations(pages.put(0x1_0100 + StackInfo::EXCEPTION as u64, &[0])), []);
}
