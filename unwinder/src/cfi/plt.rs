//! Rows for the stubs of the PLT. lld and mold give them no CFI, and nor does bfd in a static program.

use iced_x86::{Code, Mnemonic};

use super::Function;
use super::row::{RSP, Row};
use crate::elf::{Elf, Section};
use crate::x86;

const SECTIONS: [&str; 4] = [".plt", ".plt.got", ".plt.sec", ".iplt"];

/// One PLT stub: the instructions up to and including a jump.
pub(crate) struct Stub {
    pub function: Function,
    /// The entry of the GOT that the stub jumps through.
    pub slot: Option<u64>,
}

/// All of the file's PLT stubs, sorted by address.
pub(super) fn stubs(elf: &Elf) -> Vec<Stub> {
    let mut stubs: Vec<Stub> =
        SECTIONS.iter().filter_map(|name| in_section(&elf.section(name)?)).flatten().collect();
    stubs.sort_unstable_by_key(|stub| stub.function.end);
    stubs
}

/// The stubs in one section. `None` if the section has an instruction that no usual stub has, as a retpoline does.
fn in_section(section: &Section) -> Option<Vec<Stub>> {
    let (mut stubs, mut function, mut size) = (Vec::<Stub>::new(), Function::default(), 8_i32);
    for instruction in x86::decoder(&section.bytes, section.address) {
        match instruction.mnemonic() {
            Mnemonic::Nop | Mnemonic::Int3 if function.rows.is_empty() => continue,
            // This push starts the stub that jumps to the loader's resolver. The stub that jumped here has pushed the
            // symbol's number on top of the return address, so the frame already has 16 bytes.
            Mnemonic::Push if instruction.is_ip_rel_memory_operand() => size = 16,
            Mnemonic::Push | Mnemonic::Endbr64 | Mnemonic::Nop | Mnemonic::Jmp => {}
            _ if instruction.code() == Code::Mov_r32_imm32 => {}
            _ => return None,
        }
        function.starts.push(instruction.ip());
        function.rows.push(Row::from_chain(RSP, &[size]));
        size = size.checked_sub(instruction.stack_pointer_increment())?;
        if instruction.mnemonic() == Mnemonic::Jmp {
            let slot = x86::slot(&instruction);
            stubs.push(Stub { function: Function { end: instruction.next_ip(), ..function }, slot });
            (function, size) = (Function::default(), 8);
        }
    }
    Some(stubs)
}
