//! The tables that `report` prints.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Arc;

use fiberscope_unwinder::view::{Hot, Profile, Unit, hottest_functions, hottest_lines, short_name};

const FUNCTIONS: usize = 25;
const LINES: usize = 15;

fn percent(count: u64, profile_total: u64) -> f64 {
    100.0 * count as f64 / profile_total.max(1) as f64
}

pub fn write(out: &mut dyn Write, profile: &Profile) -> io::Result<()> {
    let (unit, all) = (&profile.unit, profile.total());
    let time = match unit {
        Unit::Processor(_) => format!(", {} on a processor", unit.amount(all)),
        Unit::Wall(_) => format!(", {} of wall time", unit.amount(all)),
        _ => String::new(),
    };
    writeln!(out, "{}: {}{time}", profile.title, profile.summary)?;
    let width = unit.amount(all).len().max("999.9 ms".len());
    let mut lines = hottest_lines(profile);
    lines.retain(|line| line.own > 0);
    for (rows, most, heading) in [(hottest_functions(profile), FUNCTIONS, "function"), (lines, LINES, "line")]
    {
        if rows.is_empty() {
            continue;
        }
        writeln!(out, "\n{:>column$}  {:>column$}  {heading}", "own", "total", column = width + 7)?;
        for Hot { name, line, own, total } in rows.iter().take(most) {
            let [own, total] = [own, total]
                .map(|&count| format!("{:>width$} {:5.1}%", unit.amount(count), percent(count, all)));
            let line = line.as_ref().map(|line| format!("{line}  ")).unwrap_or_default();
            writeln!(out, "{own}  {total}  {line}{}", short_name(name))?;
        }
        write_rest(out, rows.len(), most)?;
    }
    Ok(())
}

/// Writes the functions whose share of their profile has changed the most.
pub fn write_difference(out: &mut dyn Write, base: &Profile, profile: &Profile) -> io::Result<()> {
    writeln!(out, "{}: {}, against {}: {}", profile.title, profile.summary, base.title, base.summary)?;
    // Each function's own and total percentages, in the base and now.
    let mut shares: BTreeMap<Arc<str>, [[f64; 2]; 2]> = BTreeMap::new();
    for (index, profile) in [base, profile].into_iter().enumerate() {
        let all = profile.total();
        for Hot { name, own, total, .. } in hottest_functions(profile) {
            shares.entry(name).or_default()[index] = [percent(own, all), percent(total, all)];
        }
    }
    let mut rows = Vec::from_iter(shares);
    let change = |[before, now]: &[[f64; 2]; 2], column: usize| (now[column] - before[column]).abs();
    rows.sort_by(|(_, one), (_, other)| {
        change(other, 0).total_cmp(&change(one, 0)).then(change(other, 1).total_cmp(&change(one, 1)))
    });
    writeln!(out, "\n   own  change   total  change  function")?;
    for (name, [before, now]) in rows.iter().take(FUNCTIONS) {
        let [own, total] =
            [0, 1].map(|column| format!("{:5.1}%  {:+6.1}", now[column], now[column] - before[column]));
        writeln!(out, "{own}  {total}  {}", short_name(name))?;
    }
    write_rest(out, rows.len(), FUNCTIONS)
}

fn write_rest(out: &mut dyn Write, all: usize, shown: usize) -> io::Result<()> {
    if all > shown {
        writeln!(out, "... and {} more; --match and --exclude narrow the profile", all - shown)
    } else {
        Ok(())
    }
}
