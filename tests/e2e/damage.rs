//! Damaged input gives an error or a marked result: no panic, no hang and no flood of memory.
//!
//! Each test makes a few hundred seeded changes. With `FUZZ_SECONDS` it goes on for that long, from `FUZZ_SEED`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use fiberscope_tests::*;
use fiberscope_tui::top::{Board, History};
use fiberscope_unwinder::snapshot::Target;
use fiberscope_unwinder::target::Files;

/// Runs the calling test again in a process of its own, whose peak of memory no other test adds to.
/// Returns false in that process.
fn has_run_alone() -> bool {
    const ALONE: &str = "DAMAGE_ALONE";
    let thread = std::thread::current();
    // With one thread for all tests, none runs beside this one.
    let Some(test) = thread.name().filter(|&name| name != "main" && std::env::var_os(ALONE).is_none()) else {
        return false;
    };
    let mut again = Command::new(std::env::current_exe().unwrap());
    let output =
        again.env(ALONE, "1").args(["--exact", "--include-ignored", "--nocapture", test]).output().unwrap();
    print!("{}", stdout(&output));
    assert!(output.status.success() && stdout(&output).contains("1 passed"), "{}", stderr(&output));
    true
}

/// Changes a few of the `places` in a file, calls `read`, and puts them back.
fn damage(path: &Path, places: &[u64], rounds: u64, mut read: impl FnMut() -> bool) {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let (file, start, first) = (
        File::options().read(true).write(true).open(path).unwrap(),
        Instant::now(),
        setting("FUZZ_SEED").unwrap_or(0),
    );
    let word = |at| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes, at).map(|()| u64::from_le_bytes(bytes)).unwrap()
    };
    let (mut done, mut accepted) = (0, 0);
    assert!(read());
    while setting("FUZZ_SECONDS").map_or(done < rounds, |seconds| start.elapsed().as_secs() < seconds) {
        let (mut random, mut saved) = (fastrand::Rng::with_seed(first + done), Vec::new());
        for _ in 0..1 << random.u8(..8) {
            let (at, other) = (places[random.usize(..places.len())], places[random.usize(..places.len())]);
            let (old, shift) = (word(at), 8 * random.u32(..8));
            let edge =
                *random.choice(&[0, 1, 8, 0xfff, 1 << 31, 1 << 47, 1 << 63, !0xfff, !7, u64::MAX]).unwrap();
            let new = match random.u8(..6) {
                0 => edge,
                1 => word(other),
                2 => old.wrapping_add_signed(8 * random.i64(-16..16)),
                3 => old ^ 1 << random.u32(..64),
                4 => old ^ random.u64(..256) << shift,
                _ => old | 0xffff_ffff << shift,
            };
            saved.push((at, old));
            file.write_all_at(&new.to_le_bytes(), at).unwrap();
        }
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(&mut read));
        accepted += u64::from(result.unwrap_or_else(|_| panic!("FUZZ_SEED={}", first + done)));
        saved.iter().rev().for_each(|(at, old)| file.write_all_at(&old.to_le_bytes(), *at).unwrap());
        done += 1;
    }
    let peak = fs::read_to_string("/proc/self/status")
        .unwrap()
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<u64>()
        .unwrap();
    println!("{done} rounds, {accepted} with a result, at most {} MiB", peak >> 10);
    assert!(accepted > 0 && peak < 2 << 20);
}

/// The offsets of the words that are not zero.
fn places(path: &Path, wanted: impl Fn(u64) -> bool) -> Vec<u64> {
    let bytes = fs::read(path).unwrap();
    (0..)
        .step_by(8)
        .zip(bytes.as_chunks::<8>().0)
        .filter(|&(at, word)| *word != [0; 8] && wanted(at))
        .map(|(at, _)| at)
        .collect()
}

fn read_core(core: &Path, executable: Option<&Path>) -> bool {
    let mut files = Files::default();
    files.executable = executable.map(Into::into);
    let snapshot = Target::core(core, &files).and_then(|mut target| target.snapshot());
    snapshot.map(|snapshot| Board::new(snapshot, &mut History::default())).is_ok()
}

/// A core that names only its executable, since libraries take long to read.
fn small_core(command: &mut Command, folder: &Path) -> std::path::PathBuf {
    let core = our_core(&Running::asleep(command), folder, &[]).0;
    let file = File::options().read(true).write(true).open(&core).unwrap();
    let mut notes = vec![0; 1 << 16];
    file.read_exact_at(&mut notes, 0).unwrap();
    for at in (0..notes.len() - 4).filter(|&at| notes[at..].starts_with(b".so.")) {
        file.write_all_at(b".no.", at as u64).unwrap();
    }
    core
}

fn section_ranges(program: &Path, names: &[&str]) -> Vec<std::ops::Range<u64>> {
    let range = |line: &str| {
        let fields: Vec<&str> = line.split_once(']')?.1.split_whitespace().collect();
        let [offset, size] = [3, 4].map(|index| u64::from_str_radix(fields.get(index)?, 16).ok());
        names.contains(fields.first()?).then_some(offset?..offset? + size?)
    };
    succeed(Command::new("readelf").arg("-SW").arg(program)).lines().filter_map(range).collect()
}

#[test]
fn elf_files_with_their_cfi_and_dwarf() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "threads.c", &["-g", "-static", "-Wl,--gc-sections"]);
    let core = small_core(&mut Command::new(&program), folder.path());
    let (len, code) = (
        fs::metadata(&program).unwrap().len(),
        section_ranges(&program, &[".text", ".rodata", ".symtab", ".strtab"]),
    );
    // Headers are few, so they come several times over.
    let mut all = places(&program, |at| !code.iter().any(|range| range.contains(&at)));
    all.extend(places(&program, |at| at < 1024 || at > len - 3000).repeat(5));
    damage(&program, &all, 300, || read_core(&core, None));
}

#[test]
fn programs_that_check_reads() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "threads.c", &["-g"]);
    damage(&program, &places(&program, |_| true), 500, || {
        fiberscope_unwinder::check::read(&program, &Default::default()).is_ok()
    });
}

#[test]
fn the_headers_and_notes_of_a_core() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let core = small_core(&mut fixture(Build::Stripped, "parked", "3"), folder.path());
    damage(&core, &places(&core, |at| at < 8192), 500, || read_core(&core, None));
}

#[test]
fn the_memory_of_three_rust_runtimes() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let core = small_core(fixture(Build::Stripped, "coroutines", "all").arg("25"), folder.path());
    damage(&core, &places(&core, |at| at >= 1 << 16), 150, || read_core(&core, None));
}

#[test]
fn the_memory_and_types_of_tokio() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("awaits");
    fs::copy(on_tokio(TokioBuild::Release), &program).unwrap();
    let core = small_core(Command::new(&program).arg("shapes"), folder.path());
    damage(&core, &places(&core, |at| at >= 1 << 16), 15, || read_core(&core, None));
    let types = section_ranges(&program, &[".debug_info"]);
    damage(&program, &places(&program, |at| types[0].contains(&at)), 15, || read_core(&core, Some(&program)));
}

#[test]
#[ignore = "needs Go"]
fn the_memory_and_tables_of_go() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("stacks");
    fs::copy(on_go(GoBuild::Pure), &program).unwrap();
    let core = small_core(Command::new(&program).args(["crowd", "600"]), folder.path());
    damage(&core, &places(&core, |at| at >= 1 << 16), 40, || read_core(&core, None));
    let tables = section_ranges(&program, &[".gopclntab", ".noptrdata"]);
    let places = places(&program, |at| tables.iter().any(|table| table.contains(&at)));
    damage(&program, &places, 40, || read_core(&core, Some(&program)));
}

#[test]
fn a_future_that_awaits_itself_or_nonsense_is_marked() {
    let folder = tempfile::tempdir().unwrap();
    let core = small_core(Command::new(on_tokio(TokioBuild::Release)).arg("shapes"), folder.path());
    // The fixture recurses through 257 boxes, each known by an aligned pointer and then one vtable. A stack may have one more.
    let bytes = fs::read(&core).unwrap();
    let words = Vec::from_iter(bytes.as_chunks::<8>().0.iter().map(|&word| u64::from_le_bytes(word)));
    let mut by_vtable = BTreeMap::<u64, Vec<usize>>::new();
    for at in (1..words.len()).filter(|&at| {
        [(at - 1, 16), (at, 8)].iter().all(|&(at, size)| words[at] > 1 << 32 && words[at] % size == 0)
    }) {
        by_vtable.entry(words[at]).or_default().push(at);
    }
    let boxes = |places: &Vec<usize>| BTreeSet::from_iter(places.iter().map(|&at| words[at - 1])).len();
    let levels = by_vtable.into_values().find(|places| boxes(places) >= 257).unwrap();
    let file = File::options().write(true).open(&core).unwrap();
    for (pointer, reason) in [(words[levels[100] - 1], "cycle"), (0xdead_0000, "damaged")] {
        levels.iter().for_each(|&at| file.write_all_at(&pointer.to_le_bytes(), 8 * (at as u64 - 1)).unwrap());
        let dump = dump_core(&core, &[]);
        let marked = continuations(&dump).iter().filter(|entry| entry["stop_reason"] == reason);
        assert_eq!(marked.map(|entry| entry["count"].as_u64().unwrap()).sum::<u64>(), 2, "{dump}");
        assert_eq!(counts(&dump).iter().sum::<u64>(), 22);
    }
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_the_memory_and_frame_tables_of_ocaml() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let program = compile_ocaml(folder.path(), "parked", Link::Static);
    succeed(Command::new("strip").arg(&program));
    let core = small_core(Command::new(&program).args(["still", "50"]), folder.path());
    damage(&core, &places(&core, |at| at >= 1 << 16), 30, || read_core(&core, None));
    let data = section_ranges(&program, &[".data"]);
    damage(&program, &places(&program, |at| data[0].contains(&at)), 30, || read_core(&core, Some(&program)));
}

#[test]
fn folded_text() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("in");
    fs::write(
        &path,
        "main;[fiber];work 12\nmain;a b;é_[k] 3\n[truncated];x 40000000\n# note\nm 1\n".repeat(2),
    )
    .unwrap();
    damage(&path, &places(&path, |_| true), 60, || {
        let output = finish(fiberscope().current_dir(&folder).args([
            "report",
            "in",
            "-o",
            "a.svg",
            "-o",
            "a.pb.gz",
            "-o",
            "a.json.gz",
        ]));
        assert!(matches!(output.status.code(), Some(0 | 2)), "{}", stderr(&output));
        output.status.success()
    });
}

#[test]
fn a_registry_that_lies_is_named() {
    if has_run_alone() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let core = small_core(&mut fixture(Build::Stripped, "parked", "3"), folder.path());
    let (bytes, file) = (fs::read(&core).unwrap(), File::options().write(true).open(&core).unwrap());
    let words = |at: usize| {
        [0, 1, 2, 3, 4, 5].map(|index| u64::from_le_bytes(*bytes[at + 8 * index..].first_chunk().unwrap()))
    };
    let descriptor = bytes.windows(12).position(|text| text == b"FIBSCOPE\x01\0\0\0").unwrap();
    let slab = (0..bytes.len() - 48)
        .step_by(8)
        .find(|&at| matches!(words(at), [0, _, 0x44000, 0x4000, _, 3]))
        .unwrap();
    let [_, base, size, guard, slots, used] = words(slab);
    for (record, warning) in [
        ([words(descriptor)[2], base, size, guard, slots, used], "damaged"),
        ([0xdead_0000, base, size, guard, slots, used], "damaged"),
        ([0, base, size, guard, u64::MAX, u64::MAX], "damaged"),
        ([0, 1 << 32, size, guard, 1 << 25, 1 << 25], "lacks 33554432 of"),
    ] {
        file.write_all_at(record.map(u64::to_le_bytes).as_flattened(), slab as u64).unwrap();
        let warnings = dump_core(&core, &[])["warnings"].to_string();
        assert!(warnings.contains(warning), "{warnings}");
    }
}
