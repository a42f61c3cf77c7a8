//! `check --baseline`, a list of the functions whose faults are accepted: see "Checks" in `docs/formats.md`.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::json::VERSION;
use crate::input;

#[derive(Deserialize)]
struct Saved {
    version: u32,
    #[serde(default)]
    faults: Vec<Known>,
    #[serde(default)]
    accepted: Vec<Known>,
}

#[derive(Deserialize)]
struct Known {
    function: String,
}

pub(super) fn read(path: &Path) -> Result<BTreeSet<String>> {
    let context =
        || format!("cannot read the baseline {} (make one with `fiberscope check --json`)", path.display());
    input::read_text(path).and_then(|text| parse(&text)).with_context(context)
}

fn parse(text: &str) -> Result<BTreeSet<String>> {
    if !text.trim_start().starts_with('{') {
        return Ok(text
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
            .map(String::from)
            .collect());
    }
    let Saved { version, faults, accepted } = serde_json::from_str(text)?;
    ensure!(version <= VERSION, "it has version {version}, which needs a newer fiberscope");
    Ok(faults.into_iter().chain(accepted).map(|known| known.function).collect())
}
