//! Each file's table of rows in the BPF maps: compiled on a separate thread, shared by processes, and evicted.

use std::collections::hash_map::Entry;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::{io, mem, thread};

use aya::maps::{self, MapData};
use foldhash::HashMap;

use super::layout::{self, CHUNK, Chunk, Kind, Plain, Row, Steps};
use super::numbers::Numbers;
use crate::cfi::program::UnwindProgram;
use crate::runtimes::runtimes_in;
use crate::target::module_file::ModuleFile;

/// Where a module's rows are in the kernel.
#[derive(Clone, Copy, Default)]
pub(super) struct Uploaded {
    pub origin: u64,
    pub first_chunk: u32,
    pub chunks: u32,
}

/// A BPF map is full. The text names what the map holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Full(pub &'static str);

enum TableState {
    Requested,
    Uploaded(Uploaded, Held),
    /// There was no room for the table. It can be requested again once another table has been evicted.
    LeftOut,
}

/// The rows and the unwind programs that one table uses, with their numbers.
#[derive(Default)]
struct Held {
    rows: HashMap<Row, u32>,
    programs: HashMap<&'static UnwindProgram, u32>,
}

type BpfMap<T> = maps::HashMap<MapData, u32, Plain<T>>;
/// Each address at which a row starts, relative to the table's origin, and that row's number.
type RowStarts = Vec<[u32; 2]>;

struct Store {
    chunks: BpfMap<Chunk>,
    rows: BpfMap<Row>,
    programs: BpfMap<Steps>,
    row_numbers: Numbers<Row>,
    program_numbers: Numbers<&'static UnwindProgram>,
    /// The probes, which are few. They are never evicted.
    lasting: Held,
    next_chunk: u32,
    /// Each file and the state of its table, by the file's identity.
    files: HashMap<u64, (Weak<ModuleFile>, TableState)>,
    news: Vec<Result<u64, Full>>,
}

pub(super) struct Tables {
    store: Arc<Mutex<Store>>,
    requests: Sender<Arc<ModuleFile>>,
}

impl Tables {
    pub fn new(chunks: BpfMap<Chunk>, rows: BpfMap<Row>, programs: BpfMap<Steps>) -> io::Result<Self> {
        let store = Arc::new(Mutex::new(Store {
            chunks,
            rows,
            programs,
            row_numbers: Numbers::default(),
            program_numbers: Numbers::default(),
            lasting: Held::default(),
            next_chunk: 0,
            files: HashMap::default(),
            news: Vec::new(),
        }));
        let (requests, requested) = mpsc::channel::<Arc<ModuleFile>>();
        let for_thread = Arc::downgrade(&store);
        thread::Builder::new().name("tables".into()).spawn(move || {
            requested.iter().try_for_each(|file| for_thread.upgrade().map(|store| load(&store, &file)))
        })?;
        Ok(Self { store, requests })
    }

    pub fn get(&self, file: &ModuleFile) -> Option<Uploaded> {
        match lock(&self.store).files.get(&file.identity) {
            Some((known, TableState::Uploaded(table, _))) if known.strong_count() > 0 => Some(*table),
            _ => None,
        }
    }

    /// Queues the file's table for the background thread to compile and upload, if the file is new.
    pub fn request(&self, file: &Arc<ModuleFile>) {
        if lock(&self.store).is_new(file) {
            let _ = self.requests.send(file.clone());
        }
    }

    /// Compiles and uploads the file's table before returning, if the file is new.
    pub fn require(&self, file: &Arc<ModuleFile>) {
        if lock(&self.store).is_new(file) {
            load(&self.store, file);
        }
    }

    /// The result of each table upload since the last call: the file's identity, or the BPF map that was full.
    pub fn news(&self) -> Vec<Result<u64, Full>> {
        mem::take(&mut lock(&self.store).news)
    }

    /// Uploads an unwind program for good, and returns its number. Numbers start from 1; `None` gives zero.
    pub fn program_number(&self, program: Option<&'static UnwindProgram>) -> Result<u32, Full> {
        let Some(program) = program else { return Ok(0) };
        let mut store = lock(&self.store);
        if let Some(&number) = store.lasting.programs.get(program) {
            return Ok(number);
        }
        store.hold_program(program).inspect(|&number| _ = store.lasting.programs.insert(program, number))
    }

    /// Removes from the BPF maps the table of each file whose `ModuleFile` has been dropped.
    pub fn evict(&self) {
        lock(&self.store).evict();
    }
}

fn lock(store: &Mutex<Store>) -> MutexGuard<'_, Store> {
    store.lock().unwrap_or_else(PoisonError::into_inner)
}

fn load(store: &Mutex<Store>, file: &ModuleFile) {
    let origin = file.elf.segments().first().map_or(0, |first| first.address);
    let mut held = Held::default();
    let entries = compile(store, file, origin, &mut held);
    if file.is_overwritten() {
        let mut store = lock(store);
        store.files.remove(&file.identity);
        return store.release(held);
    }
    let uploaded = entries.and_then(|entries| lock(store).upload(origin, &entries));
    file.elf.release_pages();
    let mut store = lock(store);
    store.news.push(uploaded.map(|_| file.identity));
    let state = match uploaded {
        Ok(table) => TableState::Uploaded(table, held),
        Err(_) => {
            store.release(held);
            TableState::LeftOut
        }
    };
    if let Some((_, known)) = store.files.get_mut(&file.identity) {
        *known = state;
    }
}

/// Compiles a file's table, uploading each new row and unwind program. The store is locked only for those uploads.
fn compile(store: &Mutex<Store>, file: &ModuleFile, origin: u64, held: &mut Held) -> Result<RowStarts, Full> {
    runtimes_in(file);
    // Each entry is (offset, whether a row starts here, row number). At one offset, a start wins over a function's end.
    let mut entries: Vec<(u32, bool, u32)> = vec![(0, false, 0)];
    let mut add = |address: u64, starts: bool, row: Row| {
        let number = match held.rows.get(&row) {
            Some(&number) => number,
            // Number 0 means "no CFI": no row is uploaded under it, so the BPF program's lookup fails.
            None if row == Row::of_kind(Kind::Missing) => 0,
            None => *held.rows.entry(row).or_insert(lock(store).hold_row(row)?),
        };
        entries.extend(u32::try_from(address.wrapping_sub(origin)).map(|offset| (offset, starts, number)));
        Ok(())
    };
    let mut functions = file.table.functions().chain(file.table.undescribed_stubs()).peekable();
    while let Some((start, function)) = functions.next() {
        let next = functions.peek().map(|&(next, _)| next).filter(|&next| next > start).unwrap_or(u64::MAX);
        for (&start, row) in function.starts.iter().zip(&function.rows) {
            let program = match row.program.map(|program| held.programs.entry(program)) {
                None => 0,
                Some(Entry::Occupied(known)) => *known.get(),
                Some(Entry::Vacant(new)) => {
                    let number = lock(store).hold_program(new.key())?;
                    *new.insert(number)
                }
            };
            add(start, true, Row::new(row, program, &file.table))?;
        }
        let after = Row::of_kind(if function.damaged { Kind::Damaged } else { Kind::Missing });
        add(function.end.clamp(start, next), false, after)?;
    }
    for (addresses, derived) in file.table.derived().into_iter().flat_map(|all| all.rows_in(0..u64::MAX)) {
        add(addresses.start, true, Row::new(derived.row, 0, &file.table))?;
        add(addresses.end, false, Row::of_kind(Kind::Missing))?;
    }
    entries.sort_unstable_by_key(|&(offset, starts, _)| (offset, !starts));
    entries.dedup_by_key(|&mut (offset, ..)| offset);
    entries.dedup_by_key(|&mut (.., row)| row);
    Ok(entries.into_iter().map(|(offset, _, row)| [offset, row]).collect())
}

impl Store {
    /// Returns true, and marks the file as requested, if its table has not been requested before.
    fn is_new(&mut self, file: &Arc<ModuleFile>) -> bool {
        if self.files.get(&file.identity).is_some_and(|(known, _)| known.strong_count() > 0) {
            return false;
        }
        self.evict();
        self.files.insert(file.identity, (Arc::downgrade(file), TableState::Requested));
        true
    }

    fn evict(&mut self) {
        let forgotten = Vec::from_iter(self.files.extract_if(|_, (file, _)| file.strong_count() == 0));
        for (_, (_, state)) in forgotten {
            if let TableState::Uploaded(table, held) = state {
                self.remove(table);
                self.release(held);
                self.files.retain(|_, (_, state)| !matches!(state, TableState::LeftOut));
            }
        }
    }

    fn upload(&mut self, origin: u64, entries: &[[u32; 2]]) -> Result<Uploaded, Full> {
        let mut table = Uploaded { origin, first_chunk: self.next_chunk, chunks: 0 };
        for part in entries.chunks(CHUNK) {
            let chunk: Chunk = std::array::from_fn(|index| part[index.min(part.len() - 1)]);
            // The BPF program's binary search adds two chunk numbers, and the sum must not overflow.
            let number = Some(table.first_chunk + table.chunks).filter(|&number| number < u32::MAX / 2);
            if number.is_none_or(|number| self.chunks.insert(number, Plain(chunk), 0).is_err()) {
                self.remove(table);
                return Err(Full("unwind tables"));
            }
            table.chunks += 1;
        }
        self.next_chunk += table.chunks;
        Ok(table)
    }

    fn remove(&mut self, table: Uploaded) {
        (table.first_chunk..table.first_chunk + table.chunks)
            .for_each(|number| _ = self.chunks.remove(&number));
    }

    fn hold_program(&mut self, program: &'static UnwindProgram) -> Result<u32, Full> {
        let upload = |number: u32| self.programs.insert(number, Plain(layout::steps(program)), 0);
        self.program_numbers.hold(program, upload).map_err(|_| Full("programs out of fibers"))
    }

    fn hold_row(&mut self, row: Row) -> Result<u32, Full> {
        let upload = |number: u32| self.rows.insert(number, Plain(row), 0);
        self.row_numbers.hold(row, upload).map_err(|_| Full("unwind rules"))
    }

    fn release(&mut self, held: Held) {
        for number in held.rows.keys().filter_map(|row| self.row_numbers.release(row)) {
            let _ = self.rows.remove(&number);
        }
        for number in held.programs.keys().filter_map(|program| self.program_numbers.release(program)) {
            let _ = self.programs.remove(&number);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::time::Duration;

    use super::super::kernel::{Kernel, Setup};
    use super::*;
    use crate::target::modules::Modules;

    const SETUP: Setup =
        Setup { follows_all: false, measure: crate::sample::Measure::Processor, frequency: 1 };

    #[test]
    #[ignore = "needs BPF"]
    fn as_root_a_full_map_is_told_of_and_eviction_makes_room() {
        let modules = Modules::default();
        let [first, second] = ["/bin/ls", "/bin/cp"].map(|path| modules.learn(Path::new(path)).unwrap());
        let size = |file| {
            let tables = Kernel::try_load(&SETUP, None).unwrap().tables;
            tables.require(file);
            tables.get(file).unwrap().chunks
        };
        let tables = Kernel::try_load(&SETUP, Some(size(&first).max(size(&second)))).unwrap().tables;
        [&first, &second].into_iter().for_each(|file| tables.require(file));
        assert_eq!(tables.news(), [Ok(first.identity), Err(Full("unwind tables"))]);
        assert!(tables.get(&second).is_none());

        drop(first);
        modules.forget_files_unused_for(Duration::ZERO);
        tables.evict();
        tables.require(&second);
        assert_eq!(tables.news(), [Ok(second.identity)]);

        assert!(lock(&tables.store).rows.keys().count() > 0);
        drop(second);
        modules.forget_files_unused_for(Duration::ZERO);
        tables.evict();
        let store = lock(&tables.store);
        assert_eq!(
            [store.chunks.keys().count(), store.rows.keys().count(), store.programs.keys().count()],
            [0; 3]
        );
    }
}
