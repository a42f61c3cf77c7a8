//! Reads the JSON of a saved dump.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use fiberscope_unwinder::snapshot::saved::{self, Dump};
use serde::Deserialize;

use crate::input;

/// Enough for a byte-order mark and some blank lines.
const START: u64 = 64;

#[derive(Deserialize)]
struct Version {
    version: u32,
}

/// `None` if the file is not JSON, and so may be a core.
pub fn read(path: &Path) -> Result<Option<Dump>> {
    let Ok(file) = File::open(input::or_stdin(path)) else { return Ok(None) };
    let mut bytes: Vec<u8> = Vec::new();
    let is_read = (&file).take(START).read_to_end(&mut bytes).is_ok();
    // The other bytes are those of byte-order marks and of UTF-16.
    let first = bytes
        .iter()
        .find(|byte| !byte.is_ascii_whitespace() && ![0, 0xef, 0xbb, 0xbf, 0xfe, 0xff].contains(byte));
    if !is_read || first != Some(&b'{') {
        ensure!(!(is_read && bytes.is_empty()), "it is empty; the command that wrote it may have failed");
        ensure!(
            !bytes.starts_with(b"process "),
            "it is the text of a dump; save a dump with --json to open it again"
        );
        ensure!(!bytes.starts_with(b"warning: "), "it starts with a warning; save a dump without 2>&1");
        return Ok(None);
    }
    let limit = saved::size_limit();
    let is_small =
        file.metadata()?.len() < limit && ((&file).take(limit).read_to_end(&mut bytes)? as u64) < limit;
    ensure!(
        is_small,
        "it has over {} MiB, more than there is memory for; save it without --each, or with --match",
        limit >> 20
    );
    let text = input::decode(&bytes)?;
    drop(bytes);
    match (serde_json::from_str(&text), || serde_json::from_str(&text)) {
        (Ok(dump), _) => Ok(Some(dump)),
        (Err(cause), _) if cause.is_eof() => bail!("it is cut short; save or copy it again"),
        (Err(cause), version) => Err(match version() {
            Ok(Version { version: newer @ 2.. }) => {
                anyhow!("it is a dump of version {newer}; use a newer fiberscope")
            }
            _ => anyhow!("it is damaged, or is not what `dump --json` writes ({cause})"),
        }),
    }
}
