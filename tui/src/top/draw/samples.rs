//! The flamegraph, with its root on top, and the table of functions.

use fiberscope_unwinder::view::{Kind, Owner, duration_label, printable, short_name};
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Color, Style};
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, Widget, Wrap};

use super::text::{BOLD, SELECTED, clipped, column, first_line, scrolled, titled};
use crate::top::flame::{Branch, Flame};
use crate::top::state::{State, Tab};

pub(super) fn draw(state: &State, area: Rect, buffer: &mut Buffer) {
    let Some(flame) = state.flame.as_ref().filter(|flame| flame.branches[0].total > 0) else {
        let waiting = match state.flame {
            _ if state.exited => "The process exited before any sample.",
            None => "Sampling…",
            Some(_) => "No samples yet: the process has hardly run. The first tab shows what it waits for.",
        };
        let text = printable(state.no_samples.as_deref().unwrap_or(waiting));
        return Paragraph::new(text)
            .wrap(Wrap { trim: true })
            .render(titled("Processor time", area, buffer), buffer);
    };
    let search = if state.choice.search.is_empty() {
        String::new()
    } else {
        format!("; with \"{}\"", printable(&state.choice.search))
    };
    let area = titled(
        &format!("{} in {}{search}", flame.profile.summary, duration_label(flame.profile.duration)),
        area,
        buffer,
    );
    if state.tab == Tab::Functions {
        functions(state, flame, area, buffer)
    } else {
        graph(state, flame, area, buffer)
    }
}

fn graph(state: &State, flame: &Flame, area: Rect, buffer: &mut Buffer) {
    let (zoom, selected) = (&flame.branches[state.zoom], &flame.branches[state.branch]);
    let share = format!(" {:.1}%  ", flame.percent(selected.total));
    let name = clipped(&short_name(&selected.name), usize::from(area.width).saturating_sub(share.len()));
    let area = first_line(Line::styled(share + &name, BOLD), area, buffer);
    // The first depth to draw, chosen so that some callees of the selected box stay visible.
    let top = (selected.depth + usize::from(area.height) / 3 + 1)
        .saturating_sub(area.height.into())
        .max(zoom.depth.saturating_sub(1))
        .min(selected.depth);
    let search = state.choice.search.to_lowercase();
    let edge = |samples: u64| {
        (samples.clamp(zoom.start, zoom.start + zoom.total) - zoom.start) * u64::from(area.width)
            / zoom.total.max(1)
    };
    let mut pending = vec![0];
    while let Some(place) = pending.pop() {
        let branch = &flame.branches[place];
        let (start, end) = (edge(branch.start) as u16, edge(branch.start + branch.total) as u16);
        if start == end || branch.depth >= top + usize::from(area.height) {
            continue;
        }
        pending.extend(&branch.children);
        if let Some(row) = branch.depth.checked_sub(top) {
            let is_found = !search.is_empty() && branch.name.to_lowercase().contains(&search);
            let label = format!(
                "{}{}",
                if is_found { "*" } else { "▏" },
                column(
                    &short_name(if end - start > 4 { &branch.name } else { "" }),
                    usize::from(end - start - 1)
                )
            );
            buffer.set_stringn(
                area.x + start,
                area.y + row as u16,
                label,
                (end - start).into(),
                style(state, branch, is_found),
            );
        }
    }
    let (start, end) = (edge(selected.start) as u16, edge(selected.start + selected.total) as u16);
    let cursor = Rect::new(
        area.x + start.min(area.width.saturating_sub(1)),
        area.y + (selected.depth - top) as u16,
        (end - start).max(1),
        1,
    );
    buffer.set_style(cursor.intersection(area), SELECTED.patch(BOLD).fg(Color::Reset).bg(Color::Reset));
}

/// The style of a box: black on a light colour of the fixed 256-colour palette, which themes do not change.
fn style(state: &State, branch: &Branch, is_found: bool) -> Style {
    const WARM: [u8; 4] = [214, 215, 220, 221];
    let background = match branch.kind {
        _ if !state.has_colour => return if is_found { BOLD } else { Style::new() },
        _ if is_found => 120,
        Kind::Code(Owner::User | Owner::Dependency) => {
            WARM[branch.name.bytes().map(usize::from).sum::<usize>() % WARM.len()]
        }
        Kind::Code(Owner::Runtime) => 153,
        Kind::Code(Owner::System) | Kind::Label => 250,
        Kind::Kernel => 180,
        Kind::Boundary => 39,
        Kind::Doubt => 213,
    };
    Style::new().fg(Color::Indexed(16)).bg(Color::Indexed(background))
}

fn functions(state: &State, flame: &Flame, area: Rect, buffer: &mut Buffer) {
    let [own, total] = if state.by_total { ["OWN", "TOTAL▼"] } else { ["OWN▼", "TOTAL"] };
    let area = first_line(Line::styled(format!(" {own:>7} {total:>7}  FUNCTION"), BOLD), area, buffer);
    let (places, selected) = &state.functions;
    scrolled(places.len(), *selected, true, area, buffer, |place| {
        let function = &flame.functions[places[place]];
        let name = clipped(&short_name(&function.name), usize::from(area.width).saturating_sub(18));
        Line::raw(format!(
            "{:>6.1}% {:>6.1}%  {name}",
            flame.percent(function.own),
            flame.percent(function.total)
        ))
    });
}
