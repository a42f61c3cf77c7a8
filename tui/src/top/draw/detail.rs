//! Draws the details of the selected row: its stack, its source, and its members (the continuations that it groups).

use fiberscope_unwinder::fibers::Fiber;
use fiberscope_unwinder::view::{
    Branch, NO_USER_STACK, branches, call_notes, count_of, fiber_id_label, fiber_label_parts, fiber_noun,
    holder_notes, is_saved, local_label, location_label, object_notes, peer_notes, printable,
    short_function_label, top_frame, wait_label,
};
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Color, Style};
use ratatui::text::{Line as Text, Span};
use unicode_width::UnicodeWidthStr;

use super::rows::short_duration;
use super::text::{BOLD, clipped, column, first_line, scrolled, share, titled, widest, with_commas, wrapped};
use crate::top::list::{Line, MAX_MEMBERS};
use crate::top::state::{Focus, State};

const MIN_SITE_WIDTH: usize = 16;

/// Lines, wrapped to `width`, on what the selected thread or continuation waits for: its holder or peer, and any other waits.
pub(super) fn notes(state: &State, width: u16) -> Vec<String> {
    let (snapshot, Some((_, fibers))) = (&state.board.snapshot, state.stack()) else { return Vec::new() };
    let waits = || state.waits().into_iter().map(|wait| (snapshot, wait));
    let (outside, all) = match (state.thread(), state.group()) {
        (Some(thread), _) => (call_notes(&[(snapshot, thread)]), Vec::new()),
        (_, Some(group)) => (peer_notes(waits()), branches(group, fibers)),
        _ => return Vec::new(),
    };
    let other = |branch: &Branch<'_>| {
        let wait = branch
            .wait
            .map(wait_label)
            .or_else(|| Some(short_function_label(branch.stack.frames.first()?).into()));
        let place = top_frame(branch.stack)
            .map(|it| format!(", in {} at {}", short_function_label(it), location_label(it)));
        printable(&format!("also waits on {}{}", wait.unwrap_or_default(), place.unwrap_or_default()))
            .into_owned()
    };
    holder_notes(waits())
        .into_iter()
        .chain(object_notes(state.waits().into_iter(), false))
        .chain(outside)
        .chain(all.iter().skip(1).map(other))
        .flat_map(|note| wrapped(&note, width.into()))
        .collect()
}

pub(super) fn stack(state: &State, notes: &[String], area: Rect, buffer: &mut Buffer) {
    let (Some((stack, fibers)), (lines, selected)) = (state.stack(), &state.lines) else { return };
    let area = titled("Stack", area, buffer);
    let notes = notes.iter().take(usize::from(area.height) / 2);
    let area = notes
        .fold(area, |area, note| first_line(Text::styled(note, state.colour(Color::Cyan)), area, buffer));
    let near = &lines
        [selected.saturating_sub(area.height.into())..lines.len().min(selected + usize::from(area.height))];
    let frames = near
        .iter()
        .filter_map(|line| if let Line::Frame(place, _) = *line { Some(&stack.frames[place]) } else { None });
    let wanted = [widest(frames.clone().map(short_function_label)), widest(frames.map(location_label))];
    let [name_width, place_width] = share(usize::from(area.width).saturating_sub(4), wanted);
    let (boundary, doubt) = (state.colour(Color::Cyan), BOLD.patch(state.colour(Color::Red)));
    scrolled(lines.len(), *selected, state.focus == Focus::Stack, area, buffer, |place| match lines[place] {
        Line::Frame(place, times) => {
            let frame = &stack.frames[place];
            let repeats = if times > 1 { format!(" ({times} times)") } else { String::new() };
            let guess = if frame.guessed { " [guessed]" } else { "" };
            let location = clipped(
                &format!("{}{repeats}", location_label(frame)),
                place_width.saturating_sub(guess.len()),
            );
            Text::from(vec![
                Span::raw(format!(" {}  {location}", column(&short_function_label(frame), name_width))),
                Span::styled(guess, doubt),
            ])
        }
        Line::Folded(count, called) => {
            let start = format!(" … {} in ", count_of(count as u64, "frame"));
            let room = usize::from(area.width).saturating_sub(start.len());
            Text::raw(start + &clipped(&short_function_label(&stack.frames[called]), room))
        }
        Line::Boundary(place) => {
            let [start, site] = fiber_label_parts(fibers.get(place).unwrap_or(&Fiber::default()));
            let start = format!("── {start}");
            let room = usize::from(area.width).saturating_sub(start.width() + 1).max(MIN_SITE_WIDTH);
            Text::from(Span::styled(format!("{start}{}", clipped(&site, room)), boundary))
        }
        Line::ExternalCall => Text::from(Span::styled("── on the system stack", boundary)),
        Line::Repeats(count, times) => Text::raw(format!(" (these {count} lines {times} times)")),
        Line::NoUserStack => Text::raw(format!(" {NO_USER_STACK}")),
        Line::Truncated => Text::from(Span::styled(format!(" [truncated] {}", stack.end), doubt)),
    });
}

pub(super) fn source(state: &State, area: Rect, buffer: &mut Buffer) {
    let Some(frame) = state.frame().filter(|_| area.height >= 2) else { return };
    let area = titled(&location_label(frame), area, buffer);
    let text =
        state.source.as_ref().filter(|(path, _)| Some(path) == frame.file.as_ref()).map(|(_, text)| text);
    let Some((text, line)) =
        text.zip(frame.line).filter(|(text, line)| (1..=text.len()).contains(&(*line as usize)))
    else {
        let reason =
            frame.file.as_ref().map_or(" The debug information gives no source for it.".into(), |file| {
                format!(" Source file not found: {}", printable(file))
            });
        first_line(Text::raw(reason), area, buffer);
        return;
    };
    let selected = line as usize - 1;
    scrolled(text.len(), selected, false, area, buffer, |place| {
        Text::from(Span::styled(
            format!("{:>5}  {}", place + 1, text[place]),
            if place == selected { BOLD } else { Style::new() },
        ))
    });
}

/// Draws the variables of the selected frame and of its callers.
pub(super) fn variables(state: &State, area: Rect, buffer: &mut Buffer) {
    let (Some((stack, _)), (lines, selected)) = (state.stack().filter(|_| area.height >= 2), &state.lines)
    else {
        return;
    };
    let (mut area, variables) = (titled("Variables", area, buffer), state.variables());
    let first = match lines.get(*selected) {
        Some(&Line::Frame(place, _)) if state.focus != Focus::List => place,
        _ => 0,
    };
    let mut text: Vec<Text<'_>> = Vec::new();
    for (place, frame) in
        stack.frames.iter().enumerate().skip(first).filter(|&(place, _)| !variables.at(place).is_empty())
    {
        text.push(Text::styled(format!(" {}", short_function_label(frame)), BOLD));
        let labels = variables
            .at(place)
            .iter()
            .flat_map(|local| wrapped(&local_label(local, false), usize::from(area.width).saturating_sub(3)));
        text.extend(labels.map(|label| Text::raw(format!("   {label}"))));
    }
    if text.is_empty() {
        let reason = if is_saved(&state.board.snapshot) {
            " None were saved here. They take `dump --locals`, and full debug information."
        } else if state.board.has_variables {
            " None were read here. They take full debug information."
        } else {
            " Reading..."
        };
        text.push(Text::raw(reason));
    }
    for line in text.into_iter().take(area.height.into()) {
        area = first_line(line, area, buffer);
    }
}

pub(super) fn members(state: &State, area: Rect, buffer: &mut Buffer) {
    let (members, selected) = &state.members;
    if area.height < 2 {
        return;
    }
    let first = if members.len() == MAX_MEMBERS { "The first " } else { "" };
    let area = titled(
        &format!(
            "{first}{} of {} members",
            with_commas(members.len()),
            with_commas(state.row().map_or(0, |row| row.count))
        ),
        area,
        buffer,
    );
    scrolled(members.len(), *selected, state.focus == Focus::Members, area, buffer, |place| {
        let (fibers, unmoved) = state.board.member(members[place]);
        let Some(outermost) = fibers.last() else { return Text::default() };
        let id = outermost.id.map_or_else(|| format!("at {:#x}", outermost.base), fiber_id_label);
        let name =
            fibers.iter().rev().find_map(|fiber| fiber.name.as_deref()).map(|name| format!(" \"{name}\""));
        let wait = outermost.wait.as_ref().map(|wait| {
            let time = wait.duration.map(|time| format!(" for {}", short_duration(time)));
            format!(", on {}{}", wait_label(wait), time.unwrap_or_default())
        });
        let text = format!(
            " {} {id}{}{}{}",
            fiber_noun(outermost),
            name.unwrap_or_default(),
            wait.unwrap_or_default(),
            if unmoved { ", unmoved" } else { "" }
        );
        Text::raw(printable(&text).into_owned())
    });
}
