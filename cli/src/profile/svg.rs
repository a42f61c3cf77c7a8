//! The flamegraph.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::sync::Arc;

use fiberscope_unwinder::view::{Kind, Owner, Profile, Unit, View, count_of};
use inferno::flamegraph::color::{BackgroundColor, Color, PaletteMap, StrokeColor};
use inferno::flamegraph::{self, Direction, Options, TextTruncateDirection};
use regex::{Captures, Regex};

const BLUE: Color = Color { r: 70, g: 170, b: 255 };
const PALE_BLUE: Color = Color { r: 195, g: 222, b: 245 };
const GREY: Color = Color { r: 210, g: 210, b: 210 };
const GREEN: Color = Color { r: 150, g: 215, b: 150 };
const TAN: Color = Color { r: 215, g: 190, b: 160 };
const MAGENTA: Color = Color { r: 235, g: 110, b: 200 };
const WHITE: Color = Color { r: 255, g: 255, b: 255 };

/// Stands in for each space in a name, since inferno would read a number after a space as a count.
/// No name contains this character, since `printable` escapes it.
const SPACE: &str = "\u{200e}";

type Lines = BTreeMap<Vec<Arc<str>>, u64>;

pub(super) fn write(out: &mut dyn Write, profile: &Profile, view: View, invert: bool) -> io::Result<()> {
    let lines = profile.lines(view);
    let kinds = profile.kinds();
    let mut colours: HashMap<&str, Color> = HashMap::from([("", GREY)]);
    for name in lines.keys().flatten() {
        colours
            .entry(name)
            .or_insert_with(|| colour(name, kinds.get(&**name).copied().unwrap_or(Kind::Label)));
    }
    let mut palette = PaletteMap::default();
    colours.into_iter().for_each(|(name, colour)| _ = palette.insert(name.replace(' ', SPACE), colour));

    let mut options = options(profile, invert);
    let legend =
        kinds.values().any(|&kind| kind == Kind::Boundary).then_some(" A blue bar is the base of a fiber.");
    let rate = match &profile.unit {
        Unit::Processor(period) => format!("At {:.0} Hz: ", 1.0 / period.as_secs_f64()),
        Unit::Wall(_) => "Wall time: ".into(),
        Unit::Other { kind, .. } if profile.unit.noun() == &**kind => format!("Widths are {kind}: "),
        Unit::Other { kind, unit } => format!("Widths are {unit} of {kind}: "),
        Unit::Unknown => String::new(),
    };
    let mut subtitle = format!("{rate}{}.{}", profile.summary, legend.unwrap_or_default());
    subtitle.extend(remarks(profile, &lines));
    options.subtitle = Some(subtitle);
    options.palette_map = Some(&mut palette);
    draw(
        out,
        &mut options,
        lines
            .iter()
            .filter(|&(_, &count)| count > 0)
            .map(|(names, count)| format!("{} {count}", joined(names))),
    )
}

/// Sentences for the subtitle about what the picture leaves out: narrow boxes, and warnings.
fn remarks(profile: &Profile, lines: &Lines) -> impl Iterator<Item = String> {
    let too_narrow = profile.total() as f64 * Options::default().min_width / 100.0;
    let has_narrow = lines.values().any(|&count| count > 0 && (count as f64) < too_narrow);
    let narrow = has_narrow.then(|| format!(" Boxes under {}% are not drawn.", Options::default().min_width));
    let warnings = (!profile.warnings.is_empty())
        .then(|| format!(" Recorded with {}.", count_of(profile.warnings.len() as u64, "warning")));
    narrow.into_iter().chain(warnings)
}

/// Draws a differential flamegraph. Widths come from `profile`. Colours show how each box's share of the samples,
/// not counting its callees, has changed from the earlier profile `base`.
pub(super) fn write_difference(
    out: &mut dyn Write,
    base: &Profile,
    profile: &Profile,
    invert: bool,
) -> io::Result<()> {
    let (before, after): (Lines, Lines) = (base.lines(View::default()), profile.lines(View::default()));
    let scale = profile.total() as f64 / base.total().max(1) as f64;
    let gone = before
        .iter()
        .filter(|(names, _)| !after.contains_key(*names))
        .fold(0.0, |sum, (_, &count)| sum + count as f64);
    let mut options = options(profile, invert);
    options.title = format!("{} against {}", profile.title, base.title);
    options.subtitle = Some(format!(
        "Red has grown and blue has shrunk, as a share of all samples. {:.1}% of the base is in stacks that are gone.",
        100.0 * gone / base.total().max(1) as f64
    ));
    let line = |(names, count): (&Vec<Arc<str>>, &u64)| {
        format!(
            "{} {} {count}",
            joined(names),
            (before.get(names).copied().unwrap_or(0) as f64 * scale).round()
        )
    };
    draw(out, &mut options, after.iter().filter(|&(_, &count)| count > 0).map(line))
}

fn options<'a>(profile: &Profile, invert: bool) -> Options<'a> {
    let mut options = Options::default();
    options.title.clone_from(&profile.title);
    options.count_name = profile.unit.noun().into();
    options.bgcolors = Some(BackgroundColor::Flat(WHITE));
    options.stroke_color = StrokeColor::Color(WHITE);
    // Cut long names on the left, since the end of a qualified name is the most informative part.
    options.text_truncate_direction = TextTruncateDirection::Left;
    if invert {
        (options.reverse_stack_order, options.direction) = (true, Direction::Inverted);
    }
    options
}

fn joined(names: &[Arc<str>]) -> String {
    names.join(";").replace(' ', SPACE)
}

fn draw(
    out: &mut dyn Write,
    options: &mut Options<'_>,
    lines: impl Iterator<Item = String>,
) -> io::Result<()> {
    let (lines, mut svg): (Vec<String>, Vec<u8>) = (lines.collect(), Vec::new());
    if lines.is_empty() {
        let text = r#"<text x="10" y="25" font-family="monospace">No samples were taken.</text>"#;
        return writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="300" height="40">{text}</svg>"#
        );
    }
    flamegraph::from_lines(options, lines.iter().map(String::as_str), &mut svg)?;
    out.write_all(with_ends_of_names(&String::from_utf8_lossy(&svg)).replace(SPACE, " ").as_bytes())
}

/// Rewrites each label that is too long for its box to show the end of the name, not the start. inferno leaves that to
/// the SVG's JavaScript, which does not run in an `<img>`.
fn with_ends_of_names(svg: &str) -> Cow<'_, str> {
    let patterns = [r"(<title>([^< ]*) [^<]*</title><rect[^>]*><text[^>]*>)([^<]*)\.\.</text>", "&[^;]*;|."];
    let [Ok(cut_box), Ok(letter)] = patterns.map(Regex::new) else { return svg.into() };
    cut_box.replace_all(svg, |parts: &Captures<'_>| {
        let (name, shown) = (parts[2].trim_end_matches("_[k]"), letter.find_iter(&parts[3]).count());
        let letters = Vec::from_iter(letter.find_iter(name).map(|letter| letter.as_str()));
        format!("{}..{}</text>", &parts[1], letters[letters.len().saturating_sub(shown)..].concat())
    })
}

fn colour(name: &str, kind: Kind) -> Color {
    // The hash picks a shade from orange to yellow, light enough for black text. A name has one shade in every graph.
    let hash = name.bytes().fold(0_u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    match kind {
        Kind::Code(Owner::User | Owner::Dependency) => {
            Color { r: 250, g: 140 + (hash % 81) as u8, b: 50 + (hash / 81 % 41) as u8 }
        }
        Kind::Code(Owner::Runtime) => PALE_BLUE,
        Kind::Code(Owner::System) => GREY,
        Kind::Kernel => TAN,
        Kind::Boundary => BLUE,
        Kind::Doubt => MAGENTA,
        Kind::Label => GREEN,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_narrow_box_keeps_the_end_of_its_name() {
        let (mut profile, mut svg) = (Profile::default(), Vec::new());
        profile.add_names(["example.org/shop/internal/store.(*Cart<T>).CheckOut"].into_iter(), 1);
        profile.add_names(["main.other"].into_iter(), 6);
        write(&mut svg, &profile, View::default(), false).unwrap();
        let svg = String::from_utf8(svg).unwrap();
        assert!(svg.contains("(*Cart&lt;T&gt;).CheckOut</text>") && !svg.contains("..</text>"), "{svg}");
    }
}
