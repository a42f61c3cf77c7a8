//! The names of the running kernel's functions.

use std::sync::Arc;

use super::Frame;

/// The kernel's functions, sorted by address. Empty where `kernel.kptr_restrict` hides the addresses.
#[derive(Default)]
pub(crate) struct KernelSymbols(Vec<(u64, Arc<str>)>);

impl KernelSymbols {
    pub fn read() -> Self {
        let text = std::fs::read_to_string("/proc/kallsyms").unwrap_or_default();
        let parse = |line: &str| {
            let mut fields = line.split_ascii_whitespace();
            let address = u64::from_str_radix(fields.next()?, 16).ok()?;
            let (kind, name) = (fields.next()?, fields.next()?);
            (address != 0 && matches!(kind, "t" | "T" | "w" | "W")).then(|| (address, name.into()))
        };
        let mut symbols: Vec<(u64, Arc<str>)> = text.lines().filter_map(parse).collect();
        symbols.sort_by_key(|&(address, _)| address);
        Self(symbols)
    }

    pub fn has(&self, name: &str, address: u64) -> bool {
        self.0.iter().any(|(start, other)| *start == address && **other == *name)
    }

    pub fn frame(&self, address: u64, after_call: bool) -> Frame {
        let instruction = address.wrapping_sub(after_call.into());
        // The symbols have no sizes, so each ends at the next. An address at or past the last symbol gets no name.
        let after = self.0.partition_point(|&(start, _)| start <= instruction);
        let function = self.0[..after].last().filter(|_| after < self.0.len()).map(|(_, name)| name.clone());
        Frame {
            address,
            function,
            is_interrupted: !after_call,
            module: Some(Frame::KERNEL.into()),
            ..Frame::default()
        }
    }
}
