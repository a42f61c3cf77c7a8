//! Reads text files, in the encodings and line endings that editors and shells produce.

use std::path::Path;

use anyhow::{Result, bail};

/// `path`, or standard input if that is `-` and no file has that name.
pub fn or_stdin(path: &Path) -> &Path {
    if path == Path::new("-") && !path.exists() { Path::new("/dev/stdin") } else { path }
}

pub fn read_text(path: &Path) -> Result<String> {
    decode(&std::fs::read(or_stdin(path))?)
}

/// Decodes UTF-8 or UTF-16. Line endings become `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let utf_16 = |unit: fn([u8; 2]) -> u16| {
        let units = char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit));
        units.map(|unit| unit.unwrap_or('\0')).collect::<String>()
    };
    let text = match bytes.first_chunk() {
        Some([0xff, 0xfe] | [1..=255, 0]) => utf_16(u16::from_le_bytes),
        Some([0xfe, 0xff] | [0, 1..=255]) => utf_16(u16::from_be_bytes),
        _ => bytes
            .utf8_chunks()
            .flat_map(|chunk| [chunk.valid(), if chunk.invalid().is_empty() { "" } else { "\0" }])
            .collect(),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if let Some(index) = text.lines().position(|line| line.contains('\0')) {
        bail!("line {} is not text; save it as UTF-8", index + 1);
    }
    Ok(text)
}
