//! A module's `.eh_frame` and `.debug_frame`, compiled to rows.
//!
//! Making a [`Table`] only lists the functions. A function is compiled once, when a walk first meets it.

mod compile;
#[cfg(feature = "inspect")]
pub(crate) mod derive;
#[cfg(feature = "inspect")]
pub(crate) mod distance;
#[cfg(feature = "inspect")]
mod infer;
#[cfg(feature = "inspect")]
mod landing_pads;
#[cfg(feature = "inspect")]
mod plt;
pub(crate) mod program;
pub(crate) mod row;
#[cfg(feature = "inspect")]
pub(crate) mod scratch;
#[cfg(all(test, feature = "inspect"))]
mod tests;

use std::sync::{Arc, OnceLock};

use gimli::{BaseAddresses, CieOrFde, DebugFrame, EhFrame, EhFrameHdr, LittleEndian, UnwindSection};

use self::compile::Compiler;
pub(crate) use self::compile::Function;
use self::row::{Expression, Row};
use crate::elf::{Bytes, Elf, Section};
pub use crate::x86::register;

pub(crate) type Reader<'a> = gimli::EndianSlice<'a, LittleEndian>;

pub(crate) const ENCODING: gimli::Encoding =
    gimli::Encoding { address_size: 8, format: gimli::Format::Dwarf32, version: 4 };

/// The unwind rules of one module, by the addresses in its file.
pub struct Table {
    elf: Arc<Elf>,
    eh_frame: Option<Index>,
    /// The index of `.debug_frame`. Building it scans the whole section, so that waits until `.eh_frame` is not enough.
    debug_frame: OnceLock<Option<Index>>,
    /// Finds the file that `.debug_frame` has been split off to.
    debug_file: Option<FindDebugFile>,
    amended: OnceLock<Amended>,
    #[cfg(feature = "inspect")]
    stubs: OnceLock<Vec<plt::Stub>>,
    #[cfg(feature = "inspect")]
    derived: OnceLock<derive::Derived>,
}

/// What a runtime knows about a module's rows that the CFI does not say. Addresses are those in the file.
#[cfg_attr(not(feature = "inspect"), allow(dead_code))]
pub(crate) trait Amendments: Send + Sync {
    /// Corrects the rows of a function that has CFI, given its code.
    fn mend(&self, _function: &mut Function, _code: &[u8]) {}

    /// The first address of each function whose rows the runtime supplies, in place of any CFI.
    fn own_functions(&self) -> Vec<u64> {
        Vec::new()
    }

    /// The rows of a function that `own_functions` listed. Called when a walk first meets the function.
    fn own_rows(&self, _start: u64) -> Function {
        Function::default()
    }

    /// Where a function that `own_functions` listed ends.
    fn own_end(&self, start: u64) -> u64 {
        self.own_rows(start).end
    }
}

struct Amended {
    sources: Vec<Arc<dyn Amendments>>,
    /// The functions that runtimes supply, sorted by address: the start, an index into `sources`, and the rows.
    own: Vec<(u64, usize, OnceLock<Box<Function>>)>,
}

impl Amended {
    fn own_function(&self, address: u64) -> Option<&Function> {
        let (start, source, rows) =
            self.own[..self.own.partition_point(|&(start, ..)| start <= address)].last()?;
        Some(&**rows.get_or_init(|| Box::new(self.sources[*source].own_rows(*start))))
            .filter(|function| address < function.end)
    }
}

type FindDebugFile = Box<dyn Fn() -> Option<Elf> + Send + Sync>;

/// Why a table has no row for an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Missing {
    NotCovered,
    Damaged,
}

/// The FDEs of one section.
struct Index {
    bytes: Bytes,
    bases: BaseAddresses,
    is_debug_frame: bool,
    /// The first address and the offset of each FDE, sorted by address.
    fdes: Vec<(u64, usize)>,
    compiled: Vec<OnceLock<Box<Function>>>,
}

impl Table {
    /// Finds a module's CFI. Missing or damaged CFI is reported only when a walk needs it.
    pub fn new(elf: Arc<Elf>) -> Self {
        let eh_frame =
            Index::from_header(&elf).or_else(|| Some(Index::scan(elf.section(".eh_frame")?, false)));
        Self {
            elf,
            eh_frame,
            debug_frame: OnceLock::new(),
            debug_file: None,
            amended: OnceLock::new(),
            #[cfg(feature = "inspect")]
            stubs: OnceLock::new(),
            #[cfg(feature = "inspect")]
            derived: OnceLock::new(),
        }
    }

    pub(crate) fn row(&self, address: u64) -> Result<&Row, Missing> {
        self.function(address)?.row(address).ok_or(Missing::NotCovered)
    }

    /// The row at `address` in a PLT stub, derived from the stub's code. `None` without the `inspect` feature.
    #[cfg_attr(not(feature = "inspect"), allow(unused_variables))]
    pub(crate) fn stub_row(&self, address: u64) -> Option<&Row> {
        #[cfg(feature = "inspect")]
        return self.stub(address)?.function.row(address);
        #[cfg(not(feature = "inspect"))]
        None
    }

    /// Guesses the row for a frame with no CFI, whose pc is `address`, from its code. `None` without the `inspect` feature.
    #[cfg_attr(not(feature = "inspect"), allow(unused_variables))]
    pub(crate) fn inferred_row(&self, address: u64, after_call: bool) -> Option<Row> {
        #[cfg(feature = "inspect")]
        return infer::row(&self.elf, address, after_call);
        #[cfg(not(feature = "inspect"))]
        None
    }

    /// Whether `address` is just after the system call that makes a thread. No row can describe those instructions, since
    /// the old and the new thread both run them, each on its own stack.
    pub(crate) fn follows_clone(&self, address: u64) -> bool {
        /// `mov eax, 56`, `mov eax, 435` and `xor eax, eax; mov al, 56`, which load the numbers of `clone` and `clone3`.
        const NUMBERS: [&[u8]; 3] =
            [&[0xb8, 0x38, 0, 0, 0], &[0xb8, 0xb3, 1, 0, 0], &[0x31, 0xc0, 0xb0, 0x38]];
        /// `syscall; test rax, rax`, and the same with eax. Short jumps follow, so `address` may be a few bytes further on.
        const CALLS: [&[u8]; 2] = [&[0x0f, 0x05, 0x48, 0x85, 0xc0], &[0x0f, 0x05, 0x85, 0xc0]];
        const BEFORE: usize = 48;
        let code = self.elf.loaded_from(address.wrapping_sub(BEFORE as u64));
        let Some(code) = code.as_ref().and_then(|code| code.bytes.get(..BEFORE + 3)) else { return false };
        let has = |code: &[u8], part: &[u8]| code.windows(part.len()).any(|it| it == part);
        CALLS.iter().any(|call| has(&code[BEFORE - 8..], call))
            && NUMBERS.iter().any(|number| has(code, number))
    }

    /// Where the function around `address` starts. This needs no symbols.
    pub fn function_start(&self, address: u64) -> Option<u64> {
        self.function(address).ok()?.starts.first().copied()
    }

    pub(crate) fn expression(&self, expression: Expression) -> Option<&[u8]> {
        let index = if expression.in_debug_frame { self.debug_frame() } else { self.eh_frame.as_ref() }?;
        index.bytes.get(expression.offset as usize..)?.get(..expression.len.into())
    }

    pub(crate) fn function(&self, address: u64) -> Result<&Function, Missing> {
        if let Some(own) = self.amended.get().and_then(|amended| amended.own_function(address)) {
            return Ok(own);
        }
        match self.eh_frame.as_ref().map_or(Err(Missing::NotCovered), |index| index.function(address, self)) {
            Err(Missing::NotCovered) => {
                self.debug_frame().ok_or(Missing::NotCovered)?.function(address, self)
            }
            found => found,
        }
    }

    fn mended(&self, mut function: Function) -> Function {
        #[cfg(feature = "inspect")]
        scratch::mark_surviving_bases(&self.elf, &mut function);
        if let (Some(amended), Some(&start)) = (self.amended.get(), function.starts.first())
            && let Some(rest) = self.elf.loaded_from(start)
        {
            let len = function.end.wrapping_sub(start);
            let code = &rest.bytes[..rest.bytes.len().min(len as usize)];
            amended.sources.iter().for_each(|source| source.mend(&mut function, code));
            // Extend a signal trampoline by one byte: during its system call, the pc is just past its last instruction.
            if function.rows.last().is_some_and(|row| row.kind == row::Kind::Sigreturn) {
                function.end = function.end.saturating_add(1);
            }
        }
        function
    }

    fn debug_frame(&self) -> Option<&Index> {
        const NAME: &str = ".debug_frame";
        let section = || self.elf.section(NAME).or_else(|| self.debug_file.as_ref()?()?.section(NAME));
        self.debug_frame.get_or_init(|| Some(Index::scan(section()?, true))).as_ref()
    }
}

#[cfg(feature = "inspect")]
impl Table {
    /// Sets how to find the separate debug file. `find` is called at most once, when the module's own CFI falls short.
    pub(crate) fn with_debug_file(self, find: impl Fn() -> Option<Elf> + Send + Sync + 'static) -> Self {
        Self { debug_file: Some(Box::new(find)), ..self }
    }

    /// Installs the runtimes' amendments. They take effect for the functions that no walk has met yet.
    pub(crate) fn amend(&self, sources: Vec<Arc<dyn Amendments>>) {
        let starts = |(index, source): (usize, &Arc<dyn Amendments>)| {
            source.own_functions().into_iter().map(move |start| (start, index, OnceLock::new()))
        };
        let mut own: Vec<_> = sources.iter().enumerate().flat_map(starts).collect();
        own.sort_unstable_by_key(|&(start, ..)| start);
        let _ = self.amended.set(Amended { sources, own });
    }

    /// Whether a runtime supplies the rows at `address`.
    pub(crate) fn is_supplied(&self, address: u64) -> bool {
        self.amended.get().is_some_and(|amended| amended.own_function(address).is_some())
    }

    /// The eight bytes of the file that end at `address`.
    pub(crate) fn bytes_before(&self, address: u64) -> Option<[u8; 8]> {
        self.elf.loaded_from(address.checked_sub(8)?)?.bytes.first_chunk().copied()
    }

    pub(crate) fn stub(&self, address: u64) -> Option<&plt::Stub> {
        let stubs = self.stubs();
        let stub = stubs.get(stubs.partition_point(|stub| stub.function.end <= address))?;
        stub.function.range().contains(&address).then_some(stub)
    }

    /// The PLT stubs that have no CFI, each with its first address.
    pub(crate) fn undescribed_stubs(&self) -> impl Iterator<Item = (u64, Function)> {
        let stubs = self.stubs().iter().map(|stub| (stub.function.range().start, stub.function.clone()));
        stubs.filter(|&(start, _)| self.row(start) == Err(Missing::NotCovered))
    }

    fn stubs(&self) -> &[plt::Stub] {
        self.stubs.get_or_init(|| plt::stubs(&self.elf))
    }

    pub(crate) fn function_range(&self, address: u64) -> Option<std::ops::Range<u64>> {
        self.function(address).ok().map(Function::range)
    }

    /// Compiles every function without caching the result, and yields each with its first address.
    pub(crate) fn functions(&self) -> impl Iterator<Item = (u64, Function)> {
        let eh_fdes = self.eh_frame.as_ref().map_or(&[][..], |index| &index.fdes);
        let in_eh_frame = |start: u64| eh_fdes.binary_search_by_key(&start, |&(start, _)| start).is_ok();
        let described = self.eh_frame.iter().chain(self.debug_frame()).flat_map(move |index| {
            let is_replaced =
                move |start: u64| self.is_supplied(start) || index.is_debug_frame && in_eh_frame(start);
            let wanted = index.fdes.iter().filter(move |&&(start, _)| !is_replaced(start));
            wanted.map(|&(start, offset)| (start, self.mended(index.compile(offset))))
        });
        let own = self.amended.get().into_iter().flat_map(|Amended { sources, own }| {
            own.iter().map(|&(start, source, _)| (start, sources[source].own_rows(start)))
        });
        described.chain(own)
    }
}

impl Index {
    fn new(section: Section, is_debug_frame: bool, mut fdes: Vec<(u64, usize)>) -> Self {
        fdes.sort_unstable();
        let compiled = fdes.iter().map(|_| OnceLock::new()).collect();
        let bases = BaseAddresses::default().set_eh_frame(section.address);
        Self { bytes: section.bytes, bases, is_debug_frame, fdes, compiled }
    }

    /// Builds the index from the linker's table in `.eh_frame_hdr`. This needs no section headers.
    fn from_header(elf: &Elf) -> Option<Self> {
        let section = elf.eh_frame_hdr()?;
        let bases = BaseAddresses::default().set_eh_frame_hdr(section.address);
        let header = EhFrameHdr::new(&section.bytes, LittleEndian).parse(&bases, 8).ok()?;
        let eh_frame = elf.loaded_from(header.eh_frame_ptr().direct().ok()?)?;
        let table = header.table()?;
        let (mut entries, mut fdes) = (table.iter(&bases), Vec::new());
        while let Some((start, fde)) = entries.next().ok()? {
            fdes.push((start.direct().ok()?, fde.direct().ok()?.checked_sub(eh_frame.address)? as usize));
        }
        Some(Self::new(eh_frame, false, fdes))
    }

    fn scan(section: Section, is_debug_frame: bool) -> Self {
        let bases = BaseAddresses::default().set_eh_frame(section.address);
        let fdes = match is_debug_frame {
            true => list_fdes(&debug_frame(&section.bytes), &bases),
            false => list_fdes(&eh_frame(&section.bytes), &bases),
        };
        Self::new(section, is_debug_frame, fdes)
    }

    fn function(&self, address: u64, table: &Table) -> Result<&Function, Missing> {
        let after = self.fdes.partition_point(|&(start, _)| start <= address);
        let at = after.checked_sub(1).ok_or(Missing::NotCovered)?;
        let function = self.compiled[at].get_or_init(|| {
            let mut function = table.mended(self.compile(self.fdes[at].1));
            function.rows.shrink_to_fit();
            Box::new(function)
        });
        match (address < function.end, function.damaged) {
            (true, _) => Ok(function),
            (false, true) => Err(Missing::Damaged),
            (false, false) => Err(Missing::NotCovered),
        }
    }

    fn compile(&self, offset: usize) -> Function {
        let (bytes, bases, in_debug_frame) = (&*self.bytes, &self.bases, self.is_debug_frame);
        match in_debug_frame {
            true => Compiler { section: debug_frame(bytes), bytes, bases, in_debug_frame }.compile(offset),
            false => Compiler { section: eh_frame(bytes), bytes, bases, in_debug_frame }.compile(offset),
        }
    }
}

fn eh_frame(bytes: &[u8]) -> EhFrame<Reader<'_>> {
    let mut section = EhFrame::new(bytes, LittleEndian);
    section.set_address_size(8);
    section
}

fn debug_frame(bytes: &[u8]) -> DebugFrame<Reader<'_>> {
    let mut section = DebugFrame::new(bytes, LittleEndian);
    section.set_address_size(8);
    section
}

fn list_fdes<'a, S: UnwindSection<Reader<'a>>>(section: &S, bases: &BaseAddresses) -> Vec<(u64, usize)> {
    let (mut entries, mut fdes) = (section.entries(bases), Vec::new());
    while let Ok(Some(entry)) = entries.next() {
        // Skip FDEs at address zero: they describe functions that the linker has dropped.
        if let CieOrFde::Fde(partial) = entry
            && let Ok(fde) = partial.parse(S::cie_from_offset)
            && fde.initial_address() != 0
            && fde.len() != 0
        {
            fdes.push((fde.initial_address(), fde.offset()));
        }
    }
    fdes
}
