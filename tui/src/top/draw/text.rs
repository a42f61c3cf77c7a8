//! What the panes share: titles, columns and scrolling.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Modifier, Style};
use ratatui::text::Line;
use ratatui::widgets::Widget;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

pub(super) const BOLD: Style = Style::new().add_modifier(Modifier::BOLD);
pub(super) const SELECTED: Style = Style::new().add_modifier(Modifier::REVERSED);

/// Draws a horizontal rule with a title, and returns the rest of the area.
pub(super) fn titled(title: &str, area: Rect, buffer: &mut Buffer) -> Rect {
    let width = usize::from(area.width);
    first_line(
        Line::styled(format!("── {} {}", clipped(title, width.saturating_sub(4)), "─".repeat(width)), BOLD),
        area,
        buffer,
    )
}

/// Draws one line, and returns the rest of the area.
pub(super) fn first_line(line: Line<'_>, area: Rect, buffer: &mut Buffer) -> Rect {
    line.render(Rect { height: area.height.min(1), ..area }, buffer);
    Rect { y: area.y + area.height.min(1), height: area.height.saturating_sub(1), ..area }
}

/// Draws the part of a list of `len` lines that is around `selected`. The selection is highlighted only if `has_focus`.
pub(super) fn scrolled<'a>(
    len: usize,
    selected: usize,
    has_focus: bool,
    area: Rect,
    buffer: &mut Buffer,
    line: impl Fn(usize) -> Line<'a>,
) {
    let height = usize::from(area.height);
    let first = selected.saturating_sub(height / 2).min(len.saturating_sub(height));
    for (place, row) in (first..len).zip(area.rows()) {
        let mut line = line(place);
        line.spans.insert(0, if place == selected { ">" } else { " " }.into());
        let is_cut = line.width() > usize::from(row.width) && !row.is_empty();
        line.render(row, buffer);
        // Mark the cut, so that part of a number is not mistaken for the whole number.
        if is_cut {
            buffer[(row.right() - 1, row.y)].set_symbol("…");
        }
        if place == selected && has_focus {
            buffer.set_style(row, SELECTED.fg(ratatui::style::Color::Reset));
        }
    }
}

/// Cuts `text` to at most `width` columns. Keeps the end, which is the most informative part.
pub(super) fn clipped(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.into();
    }
    let mut room = width.saturating_sub(1);
    let fits = |&(_, letter): &(usize, char)| {
        room.checked_sub(letter.width().unwrap_or(0)).map(|left| room = left).is_some()
    };
    let start = text.char_indices().rev().take_while(fits).last().map_or(text.len(), |(at, _)| at);
    format!("{}{}", if width > 0 { "…" } else { "" }, &text[start..])
}

/// Like [`clipped`], but padded to exactly `width` columns.
pub(super) fn column(text: &str, width: usize) -> String {
    let text = clipped(text, width);
    format!("{text}{}", " ".repeat(width.saturating_sub(text.width())))
}

/// Divides `room` between two columns: each gets the width that it wants or, if both do not fit, a fair share.
pub(super) fn share(room: usize, [first, second]: [usize; 2]) -> [usize; 2] {
    let first = first.min((room / 2).max(room.saturating_sub(second)));
    [first, room - first]
}

pub(super) fn widest<T: AsRef<str>>(texts: impl Iterator<Item = T>) -> usize {
    texts.map(|text| text.as_ref().width()).max().unwrap_or(0)
}

pub(super) fn with_commas(count: usize) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", with_commas(count / 1000), count % 1000),
    }
}

/// Breaks a sentence between words. The first line is indented by one column, and the others by three.
pub(super) fn wrapped(sentence: &str, width: usize) -> Vec<String> {
    let mut lines = vec![String::new()];
    for word in sentence.split(' ') {
        if lines.last().is_some_and(|line| !line.is_empty() && line.width() + 1 + word.width() > width) {
            lines.push("  ".into());
        }
        if let Some(line) = lines.last_mut() {
            line.extend([" ", word]);
        }
    }
    lines
}
