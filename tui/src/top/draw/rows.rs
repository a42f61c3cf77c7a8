//! The list of groups, or of threads.

use fiberscope_unwinder::view::{
    Part, called_frame, count_of, duration_label, idle_label, marked_label, printable, short_function_label,
    thread_doings, thread_outline, top_frame,
};
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Color;
use ratatui::text::{Line, Span};

use super::text::{BOLD, column, first_line, scrolled, share, titled, widest, with_commas};
use crate::top::board::Grouping;
use crate::top::list::{Choice, Order, Row};
use crate::top::state::{Focus, State, Tab};

pub(super) fn draw(state: &State, area: Rect, buffer: &mut Buffer) {
    let area = titled(&title(state), area, buffer);
    match state.tab {
        _ if state.rows.0.is_empty() => _ = first_line(Line::raw(why_empty(state)), area, buffer),
        Tab::Threads => threads(state, area, buffer),
        _ => groups(state, area, buffer),
    }
}

fn title(state: &State) -> String {
    let Choice { search, grouping, order, only_unmoved, only_leaked } = &state.choice;
    let rows = &state.rows.0;
    let matching = if search.is_empty() { String::new() } else { format!(" with \"{}\"", printable(search)) };
    if state.tab == Tab::Threads {
        return count_of(rows.len() as u64, "thread") + &matching;
    }
    let only = [(*only_unmoved, " unmoved"), (*only_leaked, " leaked")]
        .map(|(is_on, word)| if is_on { word } else { "" })
        .concat();
    let kind = ["stack", "effect", "creation site"][*grouping as usize];
    let order = ["largest", "longest wait", "fastest growing"][*order as usize];
    format!(
        "{}{only} in {}{matching}, {order} first",
        with_commas(rows.iter().map(|row| row.count).sum()),
        count_of(rows.len() as u64, kind)
    )
}

fn why_empty(state: &State) -> &'static str {
    let choice = &state.choice;
    match () {
        () if state.tab != Tab::Threads && state.board.groups.is_empty() => {
            " No continuation is suspended. Tab shows the threads."
        }
        () if !choice.search.is_empty() => " Nothing has that text. Esc clears the search.",
        () if choice.only_leaked => " None is known to have leaked; not every runtime tells. L shows all.",
        () if !state.board.has_history => {
            " None is known to be unmoved until there is a second snapshot. u shows all."
        }
        () => " All have moved since the last snapshot. u shows all.",
    }
}

fn groups(state: &State, area: Rect, buffer: &mut Buffer) {
    const NUMBERS: usize = 1 + 9 + 8 + 8 + 9 + 2;
    let (board, choice, rows) = (&state.board, &state.choice, &state.rows.0);
    let texts = |row: &Row| {
        let first = &board.groups[row.places[0]];
        let elsewhere = row.places.iter().filter(|&&place| board.groups[place].top != first.top).count();
        let others = if elsewhere > 0 { format!(" and {elsewhere} more") } else { String::new() };
        [
            if choice.grouping == Grouping::Site { first.site.clone() } else { first.waits_on.clone() },
            format!("{}{others}", first.top),
        ]
    };
    let headings = [if choice.grouping == Grouping::Site { "CREATED AT" } else { "WAITS ON" }, "IN"];
    let all: Vec<[String; 2]> = rows.iter().map(texts).collect();
    let wanted = [0, 1].map(|index| widest(all.iter().map(|texts| &*texts[index]).chain([headings[index]])));
    let widths = share(usize::from(area.width).saturating_sub(NUMBERS + 2), wanted);
    let line = |[count, change, unmoved, longest]: [String; 4], [first, second]: [&str; 2]| {
        [
            format!("{count:>9}"),
            format!("{change:>8}"),
            format!("{unmoved:>8}"),
            format!("{longest:>9}"),
            format!("  {}  {}", column(first, widths[0]), column(second, widths[1])),
        ]
    };
    let sorted = |name: &str, order: Order| format!("{name}{}", if choice.order == order { "▼" } else { "" });
    let numbers = [
        sorted("COUNT", Order::Count),
        sorted("CHANGE", Order::Change),
        "UNMOVED".into(),
        sorted("LONGEST", Order::Wait),
    ];
    let area = first_line(Line::styled(format!(" {}", line(numbers, headings).concat()), BOLD), area, buffer);

    scrolled(rows.len(), state.rows.1, state.focus == Focus::List, area, buffer, |place| {
        let row = &rows[place];
        let change =
            row.change.filter(|&change| change != 0).map(|change| format!("{change:+}")).unwrap_or_default();
        let is_stuck = row.unmoved == row.count;
        let unmoved = match row.unmoved {
            _ if is_stuck => "all".into(),
            0 => String::new(),
            some => with_commas(some),
        };
        let numbers =
            [with_commas(row.count), change, unmoved, row.longest.map(short_duration).unwrap_or_default()];
        let mut spans = line(numbers, [&all[place][0], &all[place][1]]).map(Span::raw);
        if is_stuck {
            spans[2].style = BOLD.patch(state.colour(Color::Red));
        }
        Line::from(spans.to_vec())
    });
}

/// A duration that is short enough for a column, such as "5m12s".
pub(super) fn short_duration(time: std::time::Duration) -> String {
    let label = duration_label(time);
    if time.as_secs() < 60 { label } else { label.replace("min", "m").replace(' ', "") }
}

fn threads(state: &State, area: Rect, buffer: &mut Buffer) {
    let [first, second] = share(usize::from(area.width).saturating_sub(30), [60, 40]);
    let line = |tid: &str, name: &str, top: &str, callee: &str| {
        format!("{tid:>8}  {}  {}  {}", column(name, 15), column(top, first), column(callee, second))
    };
    let area = first_line(
        Line::styled(format!(" {}", line("THREAD", "NAME", "IN", "WHICH HAS CALLED")), BOLD),
        area,
        buffer,
    );
    scrolled(state.rows.0.len(), state.rows.1, state.focus == Focus::List, area, buffer, |place| {
        let thread = &state.board.snapshot.threads[state.rows.0[place].places[0]];
        let called = match thread_outline(&thread.stack, false).first() {
            Some(Part::Callee(frames)) => {
                called_frame(frames).map(|frame| short_function_label(frame).into())
            }
            _ => None,
        };
        let callee = Vec::from_iter(called.into_iter().chain(thread_doings(&[thread]))).join(", ");
        let idle = idle_label(&thread.stack).map(|label| format!("({label})"));
        let innermost = || top_frame(&thread.stack).map(|frame| marked_label(&thread.stack, frame));
        let top = idle.or_else(innermost).unwrap_or_default();
        Line::raw(line(
            &thread.tid.to_string(),
            &printable(thread.name.as_deref().unwrap_or_default()),
            &top,
            &callee,
        ))
    });
}
