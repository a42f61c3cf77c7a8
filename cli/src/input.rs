//! Text files, as editors and shells leave them.

use std::path::Path;

use anyhow::{Context, Result};

/// Reads UTF-8, or UTF-16 that starts with a byte-order mark. Lines come back ending in `\n`.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path)?;
    let utf_16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit))).ok()
    };
    let text = match bytes.first_chunk() {
        Some([0xff, 0xfe]) => utf_16(u16::from_le_bytes),
        Some([0xfe, 0xff]) => utf_16(u16::from_be_bytes),
        _ => str::from_utf8(&bytes).ok().map(String::from),
    };
    let text = text.filter(|text| !text.contains('\0')).context("it is not text; save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
