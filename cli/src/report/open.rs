//! Reads a profile in whichever format its content has.

use std::fs::File;
use std::io::{BufReader, Cursor, Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use fiberscope_unwinder::sample::perf_data;
use fiberscope_unwinder::view::Profile;
use flate2::read::MultiGzDecoder;

use crate::input;
use crate::profile::{folded, pprof};

const GZIP: &[u8] = &[0x1f, 0x8b];
const MAX_UNPACKED: u64 = 1 << 30;
/// How far into a file `OTHER_FORMATS` are looked for.
const START: usize = 4096;

/// The formats that are not read: how each starts, a text that it has near its start, its name, and what to do.
const OTHER_FORMATS: [(&[u8], &str, &str, &str); 14] = [
    (b"<", "<svg", "an SVG picture", RECORD_AGAIN),
    (b"{", "speedscope", "a profile for speedscope", USE_OWN_TOOL),
    (b"{", "\"meta\"", "a profile for the Firefox Profiler", RECORD_AGAIN),
    (b"{", "\"callFrame\"", "a profile of V8's", USE_OWN_TOOL),
    (b"{", "\"threads\"", "the JSON of a dump", "for a profile of where things wait, use `record --wall`"),
    (b"{", "\"", "JSON", USE_OWN_TOOL),
    (b"\x7fELF", "", "a program or a core", "give it to `dump` or `check`"),
    (b"FLR\0", "", "a Java Flight Recording", USE_OWN_TOOL),
    (b"go 1.", "trace", "an execution trace of Go's", "make a profile of it with `go tool trace -pprof`"),
    (b"", "goroutine profile: total", "the text form of a profile of Go's", "fetch it without `debug=`"),
    (b"PERFFILE", "", "a perf.data of the first version", "record it with a newer perf"),
    (b"2ELIFREP", "", "the perf.data of a big-endian machine", "use `perf report`"),
    (b"\x28\xb5\x2f\xfd", "", "compressed with zstd", "unpack it first"),
    (b"", ":\x20\n\t", "the output of `perf script`", "give the perf.data itself"),
];
const RECORD_AGAIN: &str = "record with `-o FILE.pb.gz` too";
const USE_OWN_TOOL: &str = "export it as pprof or as folded text";

pub fn open(path: &Path) -> Result<Profile> {
    let cannot_read = || format!("cannot read {}", path.display());
    let (mut file, mut bytes) =
        (File::open(input::or_stdin(path)).with_context(cannot_read)?, Vec::<u8>::new());
    (&file).take(perf_data::MAGIC.len() as u64).read_to_end(&mut bytes).with_context(cannot_read)?;
    // A perf.data can be larger than memory, so it is read whole only from a pipe.
    if bytes == perf_data::MAGIC && file.rewind().is_ok() {
        return of_perf(BufReader::with_capacity(1 << 20, file)).with_context(cannot_read);
    }
    file.read_to_end(&mut bytes).with_context(cannot_read)?;
    if bytes.starts_with(GZIP) {
        bytes = unpack(&bytes).with_context(cannot_read)?;
    }
    if bytes.starts_with(perf_data::MAGIC) {
        return of_perf(Cursor::new(bytes)).with_context(cannot_read);
    }
    folded::read(path, &bytes).or_else(|as_text| match (pprof::decode(&bytes), other_format(&bytes)) {
        (Some(profile), _) => profile.with_context(cannot_read),
        (None, Some(problem)) => Err(anyhow!(problem).context(cannot_read())),
        (None, None) => Err(as_text),
    })
}

fn of_perf(input: impl Read + Seek) -> Result<Profile> {
    let (recorded, duration) = perf_data::read(input).map_err(|problem| anyhow!(problem))?;
    let mut profile = Profile::of_samples(&recorded);
    profile.duration = duration;
    Ok(profile)
}

fn unpack(packed: &[u8]) -> Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    let read = MultiGzDecoder::new(packed).take(MAX_UNPACKED).read_to_end(&mut bytes);
    let len =
        read.map_err(|cause| anyhow!("its gzip data is damaged or cut short ({cause}); copy it again"))?;
    ensure!(
        (len as u64) < MAX_UNPACKED,
        "it unpacks to over 1 GiB; if that is right, unpack it with gunzip first"
    );
    Ok(bytes)
}

fn other_format(bytes: &[u8]) -> Option<String> {
    let start = bytes[..bytes.len().min(START)].trim_ascii_start();
    let text = String::from_utf8_lossy(start);
    let known =
        OTHER_FORMATS.iter().find(|(first, mark, ..)| start.starts_with(first) && text.contains(mark));
    // Text in UTF-16 has zeroes, and damaged text has few other control characters.
    let is_binary = start.iter().filter(|&&byte| (1..8).contains(&byte)).count() > start.len() / 50;
    let (name, remedy) = match known {
        Some(&(_, _, name, remedy)) => (name, remedy),
        None if is_binary => ("a binary file of no known format, or a damaged pprof", USE_OWN_TOOL),
        None => return None,
    };
    Some(format!("it is {name}, and only folded text, pprof and perf.data are read; {remedy}"))
}
