//! Draws a [`State`]. Text keeps the terminal's own colours wherever it can, so any theme is legible.

mod detail;
mod rows;
mod samples;
mod text;

use fiberscope_unwinder::view::{
    duration_label, is_saved, moving_label, pause_label, printable, signal_label,
};
use ratatui::Frame;
use ratatui::buffer::Buffer;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Clear, Paragraph, Widget, Wrap};

use self::text::{BOLD, SELECTED, with_commas, wrapped};
use super::keys::HELP;
use super::state::{Focus, Mode, State, Tab};

/// Draws `state` over the whole frame.
pub fn draw(frame: &mut Frame<'_>, state: &State) {
    let message = message(state);
    let findings = finding_lines(state, frame.area());
    let heights = [1, findings.len() as u16, u16::from(message.is_some())].map(Constraint::Length);
    let [header, tabs, alarm, body, notice, keys] =
        Layout::vertical([heights[0], heights[0], heights[1], Constraint::Fill(1), heights[2], heights[0]])
            .areas(frame.area());
    let (whole, buffer) = (frame.area(), frame.buffer_mut());
    draw_header(state, header, buffer);
    draw_tabs(state, tabs, buffer);
    Paragraph::new(findings).render(alarm, buffer);
    match state.tab {
        Tab::Continuations | Tab::Threads => draw_stacks(state, body, buffer),
        Tab::Flamegraph | Tab::Functions => samples::draw(state, body, buffer),
    }
    Line::styled(message.unwrap_or_default(), BOLD.patch(state.colour(Color::Red))).render(notice, buffer);
    key_line(state).render(keys, buffer);
    if state.mode == Mode::Help {
        draw_help(state, whole, buffer);
    }
}

impl State {
    fn colour(&self, colour: Color) -> Style {
        if self.has_colour { Style::new().fg(colour) } else { Style::new() }
    }
}

/// The lines of the first finding, and of as many more as fit in a third of the screen's height.
fn finding_lines(state: &State, screen: Rect) -> Vec<Line<'static>> {
    let (all, room) = (&state.board.findings, usize::from(screen.height) / 3);
    let (mut lines, mut shown) = (Vec::<Line<'static>>::new(), 0);
    for (title, sentences) in all.iter().filter(|_| !state.tab.shows_samples()) {
        let text =
            Vec::from_iter(sentences.iter().flat_map(|sentence| wrapped(sentence, screen.width.into())));
        if shown > 0 && lines.len() + 1 + text.len() > room {
            break;
        }
        let (initial, rest) = title.split_at(1);
        lines.push(Line::styled(initial.to_uppercase() + rest, BOLD.patch(state.colour(Color::Red))));
        lines.extend(text.into_iter().map(Line::raw));
        shown += 1;
    }
    if let Some(title) = lines.first_mut().filter(|_| shown < all.len()) {
        title.push_span(format!(", the first of {}; w writes all", all.len()));
    }
    lines.truncate(room);
    lines
}

fn message(state: &State) -> Option<String> {
    let warning = || warnings(state).first().map(|first| format!("Warning (? shows all): {first}"));
    state.notice.clone().or_else(warning).map(|text| printable(&text).into())
}

/// The warnings of the profile or of the snapshot, whichever the open tab shows.
fn warnings(state: &State) -> &[String] {
    match &state.flame {
        Some(flame) if state.tab.shows_samples() => &flame.profile.warnings,
        _ => &state.board.snapshot.warnings,
    }
}

fn draw_header(state: &State, area: Rect, buffer: &mut Buffer) {
    let snapshot = &state.board.snapshot;
    let alarm = SELECTED.patch(BOLD).patch(state.colour(Color::Red));
    let status = match pause_label(snapshot).zip(state.board.interval) {
        _ if state.exited => Span::styled(" EXITED: this is the last that was seen ", alarm),
        _ if state.shows_variables && !state.tab.shows_samples() => {
            Span::styled(" VARIABLES: v goes on ", alarm)
        }
        _ if state.paused => Span::styled(" PAUSED: Space goes on ", alarm),
        _ if is_saved(snapshot) => Span::raw("a saved dump"),
        None if snapshot.pause.is_none() => match &snapshot.signal {
            Some(signal) => {
                Span::styled(format!(" a core: {} in thread {} ", signal_label(signal), signal.tid), alarm)
            }
            None => Span::raw("a core"),
        },
        _ if state.tab.shows_samples() => Span::raw("snapshots wait while this tab is open"),
        None => Span::raw(""),
        Some((pause, interval)) => {
            let moving = moving_label(snapshot).map(|moving| moving + "; ").unwrap_or_default();
            let comma = if snapshot.moving.is_some() { "," } else { "" };
            Span::raw(format!("{moving}{pause}{comma} every {}", duration_label(interval)))
        }
    };
    Line::from(vec![
        Span::styled(printable(&snapshot.name), BOLD),
        Span::raw(format!("  pid {}", snapshot.pid)),
    ])
    .render(area, buffer);
    // On a narrow screen the status would cover the process's name, so hide the status unless it is styled as an alarm.
    let status = if status.style == alarm || status.width() + 30 <= usize::from(area.width) {
        status
    } else {
        Span::raw("")
    };
    Line::from(status).right_aligned().render(area, buffer);
}

fn draw_tabs(state: &State, area: Rect, buffer: &mut Buffer) {
    let snapshot = &state.board.snapshot;
    let continuations = with_commas(snapshot.groups.iter().map(|group| group.count()).sum());
    let names = [
        format!("Continuations {continuations}"),
        format!("Threads {}", snapshot.threads.len()),
        "Flamegraph".into(),
        "Hot functions".into(),
    ];
    let tab = |(tab, name): (Tab, String)| {
        Span::styled(
            format!(" {} {name} ", tab as usize + 1),
            if tab == state.tab { SELECTED.patch(BOLD) } else { Style::new() },
        )
    };
    Line::from_iter(Tab::ALL.into_iter().zip(names).map(tab)).render(area, buffer);
}

/// Draws the list, stack, source and members. A small screen hides the list unless the list has the focus.
fn draw_stacks(state: &State, area: Rect, buffer: &mut Buffer) {
    let is_roomy = area.width >= 120 && area.height >= 26;
    let shows_list = is_roomy || state.focus == Focus::List;
    let list_height = if shows_list {
        (state.rows.0.len().max(2) + 2).min(usize::from(area.height) * 9 / 20) as u16
    } else {
        0
    };
    let [list, rest] = Layout::vertical([Constraint::Length(list_height), Constraint::Fill(1)]).areas(area);
    rows::draw(state, list, buffer);
    if state.row().is_none() {
        return;
    }
    let notes = detail::notes(state, if is_roomy { rest.width / 2 } else { rest.width });
    let stack_height = (state.lines.0.len() + notes.len()).min(usize::from(rest.height)) as u16 + 1;
    let [stack, rest] = match is_roomy {
        true => Layout::horizontal([Constraint::Fill(1); 2]).spacing(2).areas(rest),
        false if shows_list => {
            Layout::vertical([Constraint::Length(stack_height), Constraint::Fill(1)]).areas(rest)
        }
        false => {
            Layout::vertical([Constraint::Length(stack_height.min(rest.height * 2 / 5)), Constraint::Fill(1)])
                .areas(rest)
        }
    };
    let members_height = if state.tab == Tab::Threads {
        0
    } else {
        (state.members.0.len() as u16 + 1).min(rest.height * 2 / 5)
    };
    let [source, members] =
        Layout::vertical([Constraint::Fill(1), Constraint::Length(members_height)]).areas(rest);
    detail::stack(state, &notes, stack, buffer);
    if state.shows_variables {
        detail::variables(state, source, buffer)
    } else {
        detail::source(state, source, buffer)
    }
    detail::members(state, members, buffer);
}

fn key_line(state: &State) -> Line<'static> {
    let typing = |prompt: &'static str, text: &str, keys: &'static str| {
        Line::from(vec![
            Span::styled(prompt, BOLD),
            Span::raw(printable(text).into_owned()),
            Span::styled(" ", SELECTED),
            Span::raw(keys),
        ])
    };
    let keys: &'static [&str] = match (&state.mode, state.tab, state.focus) {
        (Mode::Searching, ..) => {
            return typing("Search: ", &state.choice.search, "   Enter keeps it, Esc clears it");
        }
        (Mode::Saving(name), ..) if state.tab.shows_samples() => {
            return typing("Write to: ", name, "   .svg, .folded, .pb.gz or .json.gz; Esc cancels");
        }
        (Mode::Saving(name), ..) => return typing("Write to: ", name, "   text, or .json; Esc cancels"),
        (_, Tab::Continuations, Focus::List) => {
            &["Enter stack", "/ search", "u unmoved", "s sort", "b group", "w write"]
        }
        (_, Tab::Continuations, Focus::Stack) => {
            &["Esc back", "↑↓ frame", "Enter members", "v variables", "f all frames"]
        }
        (_, Tab::Continuations, Focus::Members) => &["Esc back", "↑↓ member", "/ search"],
        (_, Tab::Threads, Focus::List) => &["Enter stack", "/ search", "Space pause", "w write", "Tab next"],
        (_, Tab::Threads, _) => &["Esc back", "↑↓ frame", "f all frames"],
        (_, Tab::Flamegraph, _) => &["←↓↑→ move", "Enter zoom", "Esc out", "/ search", "w write"],
        (_, Tab::Functions, _) => &["Enter in flamegraph", "/ search", "s sort", "w write"],
    };
    let spans = |pair: &&'static str| {
        let (key, effect) = pair.split_at(pair.find(' ').unwrap_or(0));
        [Span::styled(key, BOLD), Span::raw(effect), Span::raw("  ")]
    };
    let to_holder = state.blocker().map(|_| &"o holder");
    Line::from_iter(to_holder.into_iter().chain(keys).chain(&["? help", "q quit"]).flat_map(spans))
}

fn draw_help(state: &State, screen: Rect, buffer: &mut Buffer) {
    let warnings = warnings(state)
        .iter()
        .map(|warning| Line::styled(format!("Warning: {}", printable(warning)), state.colour(Color::Red)));
    let keys = HELP
        .iter()
        .map(|(key, effect)| Line::from(vec![Span::styled(format!(" {key:19}"), BOLD), Span::raw(*effect)]));
    let lines: Vec<Line<'_>> = warnings.chain(keys).collect();
    let height = lines.iter().map(|line| line.width().div_ceil(76).max(1)).sum::<usize>().min(100) as u16 + 2;
    let area = screen.centered(Constraint::Length(78), Constraint::Length(height));
    Clear.render(area, buffer);
    Paragraph::new(lines)
        .wrap(Wrap { trim: false })
        .block(Block::bordered().title(" Keys; any closes this "))
        .render(area, buffer);
}
