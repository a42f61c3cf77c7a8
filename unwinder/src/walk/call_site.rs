//! Whether a word can be a return address, going by the instruction before it.

use super::{Memory, Tables};

/// The call that a return address follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CallSite {
    /// A direct call, with the callee's address.
    Direct(u64),
    Indirect,
}

impl CallSite {
    pub fn before(return_address: u64, tables: &impl Tables, memory: &mut impl Memory) -> Option<Self> {
        let start =
            return_address.checked_sub(8).filter(|_| tables.is_code(return_address.wrapping_sub(1)))?;
        Self::ending(memory.read_word(start)?.to_le_bytes(), return_address)
    }

    /// The call whose last bytes are `code`, which ends at `end`.
    pub(super) fn ending(code: [u8; 8], end: u64) -> Option<Self> {
        // An indirect call is `ff /2`. Its length follows from the ModRM byte and any SIB byte.
        let is_indirect = |len: usize| {
            let (opcode, modrm, sib) =
                (code[8 - len], code[9 - len], code.get(10 - len).copied().unwrap_or(0));
            let (mode, has_sib) = (modrm >> 6, modrm >> 6 != 3 && modrm & 7 == 4);
            let displacement = match mode {
                0 if (if has_sib { sib } else { modrm }) & 7 == 5 => 4,
                1 => 1,
                2 => 4,
                _ => 0,
            };
            opcode == 0xff && modrm >> 3 & 7 == 2 && len == 2 + usize::from(has_sib) + displacement
        };
        match code {
            [.., 0xe8, a, b, c, d] => {
                Some(Self::Direct(end.wrapping_add_signed(i32::from_le_bytes([a, b, c, d]).into())))
            }
            _ => (2..=7).any(is_indirect).then_some(Self::Indirect),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::CallSite;

    #[test]
    fn each_form_of_call_is_known_by_its_end() {
        let ending =
            |code: &[u8]| CallSite::ending(*[&[0x90; 8], code].concat().last_chunk().unwrap(), 0x100);
        assert_eq!(ending(&[0xe8, 0xf0, 0xff, 0xff, 0xff]), Some(CallSite::Direct(0xf0)));
        for call in [
            &[0xff, 0xd0][..],
            &[0x41, 0xff, 0x14, 0x24],
            &[0xff, 0x50, 8],
            &[0xff, 0x15, 1, 2, 3, 4],
            &[0xff, 0x14, 0xc5, 1, 2, 3, 4],
            &[0xff, 0x94, 0x24, 1, 2, 3, 4],
        ] {
            assert_eq!(ending(call), Some(CallSite::Indirect), "{call:x?}");
        }
        assert_eq!([ending(&[0xff, 0xe0]), ending(&[0xff, 0xd0, 0x90]), ending(&[])], [None; 3]);
    }
}
