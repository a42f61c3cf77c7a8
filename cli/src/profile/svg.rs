//! The flamegraph.

use std::io::{self, Write};

use fiberscope_tui::{Owner, count_of, owner, printable};
use fiberscope_unwinder::sample::Profile;
use inferno::flamegraph::color::{BackgroundColor, Color, PaletteMap, StrokeColor};
use inferno::flamegraph::{self, Options, TextTruncateDirection};

use super::folded::{self, EXTERNAL_CALL, FIBER, GUESSED, TRUNCATED};

const BLUE: Color = Color { r: 70, g: 170, b: 255 };
const PALE_BLUE: Color = Color { r: 195, g: 222, b: 245 };
const GREY: Color = Color { r: 210, g: 210, b: 210 };
const MAGENTA: Color = Color { r: 235, g: 110, b: 200 };
const WHITE: Color = Color { r: 255, g: 255, b: 255 };

pub(super) fn write(out: &mut dyn Write, profile: &Profile, full: bool) -> io::Result<()> {
    if profile.stacks.is_empty() {
        let text = r#"<text x="10" y="25" font-family="monospace">No samples were taken.</text>"#;
        return writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="300" height="40">{text}</svg>"#
        );
    }
    let mut palette = PaletteMap::default();
    let lines = folded::lines(profile, full, |name, frame| {
        if palette.get(name).is_none() {
            let colour = match owner(frame) {
                Owner::User => warm(name),
                Owner::Runtime => PALE_BLUE,
                Owner::System => GREY,
            };
            palette.insert(name, colour);
        }
    });
    for (mark, colour) in
        [(FIBER, BLUE), (EXTERNAL_CALL, BLUE), (TRUNCATED, MAGENTA), (GUESSED, MAGENTA), ("", GREY)]
    {
        palette.insert(mark, colour);
    }

    let totals = &profile.totals;
    let mut options = Options::default();
    options.title = printable(&profile.name).into();
    options.subtitle = Some(format!(
        "{} at {} Hz, {} lost, {} truncated. A blue bar is the base of a fiber.",
        count_of(totals.samples, "sample"),
        totals.frequency,
        totals.lost,
        totals.truncated,
    ));
    options.palette_map = Some(&mut palette);
    options.bgcolors = Some(BackgroundColor::Flat(WHITE));
    options.stroke_color = StrokeColor::Color(WHITE);
    // The end of a path says the most.
    options.text_truncate_direction = TextTruncateDirection::Left;
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), out)
}

/// From orange to yellow, light enough for black text, and the same for a name in every graph.
fn warm(name: &str) -> Color {
    let hash = name.bytes().fold(0_u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    Color { r: 250, g: 140 + (hash % 81) as u8, b: 50 + (hash / 81 % 41) as u8 }
}
