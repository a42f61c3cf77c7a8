//! Reads a function's table of call sites, in `.gcc_except_table`, which says where unwinding goes on after each call.

use gimli::{EhFrame, EhFrameOffset, LittleEndian, Reader as _, UnwindSection};

use super::{Reader, Table, eh_frame};

const OMITTED: u8 = gimli::DW_EH_PE_omit.0;

impl Table {
    /// The *landing pad* of the call at `address`: the code that runs the frame's destructors if that call unwinds.
    pub(crate) fn landing_pad(&self, address: u64) -> Option<u64> {
        let index = self.eh_frame.as_ref()?;
        let (_, offset) = index.fdes[..index.fdes.partition_point(|&(start, _)| start <= address)].last()?;
        let fde = eh_frame(&index.bytes).fde_from_offset(
            &index.bases,
            EhFrameOffset(*offset),
            EhFrame::cie_from_offset,
        );
        let fde = fde.ok().filter(|fde| fde.contains(address))?;
        let table = self.elf.loaded_from(fde.lsda()?.direct().ok()?)?;
        let pad = pad_in(Reader::new(&table.bytes, LittleEndian), address - fde.initial_address())?;
        fde.initial_address().checked_add(pad)
    }
}

/// The pad for the call at `offset`. Both are offsets from the start of the function that `table` describes.
fn pad_in(mut table: Reader<'_>, offset: u64) -> Option<u64> {
    // The pads have a base of their own only in a function that is split over sections.
    table.read_u8().ok().filter(|&base| base == OMITTED)?;
    if table.read_u8().ok()? != OMITTED {
        table.read_uleb128().ok()?;
    }
    let (encoding, len) = (gimli::DwEhPe(table.read_u8().ok()?), table.read_uleb128().ok()?);
    let mut sites = table.split(len as usize).ok()?;
    loop {
        let mut number = || match encoding {
            gimli::DW_EH_PE_uleb128 => sites.read_uleb128().ok(),
            gimli::DW_EH_PE_udata4 => sites.read_u32().ok().map(u64::from),
            _ => None,
        };
        let (start, len, pad) = (number()?, number()?, number()?);
        sites.read_uleb128().ok()?;
        if offset.checked_sub(start)? < len {
            return (pad != 0).then_some(pad);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_has_the_pad_of_its_range() {
        let table = [OMITTED, OMITTED, 1, 12, 4, 6, 0x50, 0, 10, 5, 0, 0, 20, 4, 0x60, 1];
        let pads = [3, 4, 9, 10, 17, 23, 24].map(|offset| pad_in(Reader::new(&table, LittleEndian), offset));
        assert_eq!(pads, [None, Some(0x50), Some(0x50), None, None, Some(0x60), None]);
        assert_eq!(pad_in(Reader::new(&table[..9], LittleEndian), 4), None);
    }
}
