//! The state and the drawing of `top`.

use std::process::Command;
use std::sync::Arc;

use fiberscope_tests::*;
use fiberscope_tui::Profile;
use fiberscope_tui::top::ratatui::style::Color;
use fiberscope_tui::top::{Action, Event, Flame};

const SMALL: (u16, u16) = (80, 24);
const LARGE: (u16, u16) = (200, 60);

fn flame(lines: &[(&str, u64)]) -> Event {
    let mut profile = Profile::default();
    lines.iter().for_each(|(stack, count)| profile.add_names(stack.split(';'), *count));
    Event::Flame(Arc::new(Flame::new(profile)))
}

#[test]
fn it_opens_on_the_largest_group_with_its_stack_source_and_members() {
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "7"));
    for size in [SMALL, LARGE] {
        let text = Screen::of(&target, size, true).text();
        assert_in_order(
            &text,
            &[
                "Continuations 7",
                "7 in 3 stacks",
                "> 3 parked::Read parked::wait_for_request",
                "2 parked::Lock",
                "Stack",
                "> parked::wait_for_request",
                "q quit",
            ],
        );
        let line = format!("> {} perform(Read);", line_with("fixtures/src/bin/parked.rs", "perform(Read)"));
        for part in [&line, "── fiber 1 \"reader\", created at", "3 of 3 members"] {
            assert!(text.contains(part), "{part}\n{text}");
        }
    }
}

#[test]
fn what_is_cut_off_is_marked_and_a_site_keeps_its_line() {
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "7"));
    let fiber_line = |width| {
        let text = Screen::of(&target, (width, 24), true).text();
        text.lines().find(|line| line.contains("── fiber 1")).unwrap().trim_end().to_owned()
    };
    let (whole, narrow) = (fiber_line(80), fiber_line(54));
    let end = &whole[whole.rfind('/').unwrap()..];
    assert!(narrow.contains(" at …") && narrow.ends_with(end), "{narrow}");
    assert!(fiber_line(40).ends_with('…'));
}

#[test]
fn the_search_narrows_as_one_types_and_finds_one_member() {
    let target = Running::asleep(&mut fixture(Build::Release, "crowd", "3000"));
    let mut screen = Screen::of(&target, SMALL, true);
    assert!(screen.text().contains("3,000 in 1000 stacks"));
    screen.press("/Request 299");
    assert!(screen.text().contains(" in 11 stacks with"));
    screen.press("7\n");
    assert_in_order(
        &screen.text(),
        &["in 1 stack with \"Request 2997\"", "1 of 3 members", "\"request 2997\""],
    );
    screen.press("/x");
    assert!(screen.text().contains("Nothing has that text"));
    screen.press("\x1bb");
    assert_in_order(&screen.text(), &["3,000 in 1 effect", "> 3,000 crowd::Park"]);
    screen.press("b");
    assert_in_order(&screen.text(), &["1 creation site", "> 3,000 ", "bin/crowd.rs:"]);
}

#[test]
fn a_deadlock_is_what_has_not_moved() {
    let target = Running::ready(&mut fixture(Build::Release, "bank", "200"));
    let mut screen = Screen::of(&target, LARGE, true);
    screen.press("us");
    wait_until("only the stuck are unmoved", || {
        let pause = std::time::Instant::now();
        wait_until("every session has had time to wake", || pause.elapsed().as_millis() > 900);
        screen.refresh();
        let text = screen.text();
        !text.contains("timer bank") && text.contains("bank::audit")
    });
    screen.press("g");
    assert_in_order(
        &screen.text(),
        &[
            "Deadlock",
            "unmoved in 2 stacks, longest wait first",
            "> 2 all",
            "bank::transfer",
            "to.lock(",
            "\"alice to bob\", on mutex 0x",
        ],
    );
    screen.press("s");
    assert_in_order(&screen.text(), &["fastest growing first", "> ", " +", "bank::audit"]);

    // The selection keeps to its group, and a pause keeps what is shown.
    screen.press("u/transfer\x1b");
    screen.refresh();
    let selected = screen.text();
    assert!(selected.contains("> 2 all"), "{selected}");
    screen.press(" ");
    let paused = screen.text();
    screen.refresh();
    assert!(paused.contains("PAUSED") && screen.text() == paused);
    screen.state.update(Event::Exited);
    assert_in_order(&screen.text(), &["EXITED", "bank::transfer"]);
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_it_shows_only_the_leaked() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(
        Command::new(compile_ocaml(folder.path(), "parked", Link::Static)).args(["still", "100"]),
    );
    let mut screen = Screen::of(&target, SMALL, true);
    screen.press("L");
    assert_in_order(&screen.text(), &["6 leaked in 2 stacks", "> 4 nothing: leaked Parked.wait_for_ever"]);
}

#[test]
fn the_flamegraph_zooms_and_keeps_its_place() {
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "1"));
    let mut screen = Screen::of(&target, SMALL, true);
    screen.press("3");
    screen.state.update(Event::NoSamples("No samples: forbidden.".into()));
    assert!(screen.text().contains("forbidden"));
    screen.state.update(flame(&[("main;[fiber];parse;scan", 25), ("main;[fiber];render", 75)]));
    let column_of = |screen: &mut Screen, letter| {
        screen.cells().content[80 * 4..].iter().position(|cell| cell.symbol() == letter).unwrap() % 80
    };
    assert_eq!(column_of(&mut screen, "d"), 20 + 4);
    screen.press("jjj");
    assert!(screen.text().contains("75.0% render"));
    screen.press("h\n");
    assert!(screen.text().contains("25.0% parse") && !screen.text().contains("render"));
    screen.state.update(flame(&[
        ("main;[fiber];load", 100),
        ("main;[fiber];parse;scan", 25),
        ("main;[fiber];render", 75),
    ]));
    assert!(screen.text().contains("12.5% parse") && !screen.text().contains("load"));
    screen.press("\x1b");
    assert_in_order(&screen.text(), &["[fiber]", "load", "parse", "render"]);

    screen.press("\t");
    assert_in_order(
        &screen.text(),
        &["> 50.0% 50.0% load", "37.5% 37.5% render", "12.5% 12.5% scan", "0.0% 100.0% main"],
    );
    screen.state.update(Event::Wheel(1));
    screen.press("\n");
    assert!(screen.text().contains("37.5% render"));
    assert_eq!(
        screen.press("w\x08\x08\x08folded\n"),
        Some(Action::SaveProfile(format!("profile-{}.folded", target.pid())))
    );
    assert_eq!(screen.press("?q"), Some(Action::Quit));
}

#[test]
fn any_keys_at_any_size_draw_no_control_character_and_no_unwanted_colour() {
    let target = Running::asleep(&mut fixture(Build::Release, "tasks", ""));
    let mut screen = Screen::of(&target, SMALL, false);
    screen.state.update(flame(&[
        ("main;escape\x1b[2J\u{9b};宽的名字宽的名字", 900),
        ("main;b;c;d", 1),
        ("other", 99),
    ]));
    let (mut random, keys) =
        (fastrand::Rng::with_seed(7), Vec::from_iter("1234\t\n\n\x1b\x1b\x08jjjkhlgGsbuLf/?w é".chars()));
    for _ in 0..3000 {
        screen.press(&random.choice(&keys).unwrap().to_string());
        if random.u8(..) < 20 {
            screen.terminal.backend_mut().resize(random.u16(..130), random.u16(..32));
            screen.state.update(Event::Notice("\x1b]0;title\x07".into()));
        }
        for cell in &screen.cells().content {
            assert!(
                !cell.symbol().contains(char::is_control)
                    && (cell.fg, cell.bg) == (Color::Reset, Color::Reset)
            );
        }
    }
}
