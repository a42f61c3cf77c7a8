//! Reads a duration from the command line.

use std::time::Duration;

/// Each ending with its seconds. `s` comes after the endings that end in it.
const UNITS: [(&str, f64); 6] =
    [("us", 1e-6), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0)];

/// A number of seconds, or a number with a unit, as in `500ms`.
pub fn parse(text: &str) -> Option<Duration> {
    let with_unit = UNITS.iter().find_map(|&(ending, seconds)| Some((text.strip_suffix(ending)?, seconds)));
    let (number, unit) = with_unit.unwrap_or((text, 1.0));
    Duration::try_from_secs_f64(number.parse::<f64>().ok()? * unit).ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_bare_number_is_seconds() {
        let milliseconds = ["0.5", "500ms", "30s", "2m", "1e1", "ms", "-1", "5 ms", "nan"]
            .map(|it| Some(super::parse(it)?.as_millis()));
        assert_eq!(
            milliseconds,
            [Some(500), Some(500), Some(30_000), Some(120_000), Some(10_000), None, None, None, None]
        );
    }
}
