//! SSE and SSE2: moves, shuffles, logic, and arithmetic on lanes of integers.

use iced_x86::{Mnemonic, Register};

use super::machine::Stop;
use super::step::{Handled, Step, choose};
use super::value::Value;

/// The size of a lane, and the function that combines a pair of lanes.
type Lanewise = (usize, fn(i64, i64) -> i64);

impl Step<'_> {
    pub fn vector(&mut self) -> Handled {
        use Mnemonic::*;
        let (mnemonic, count) = (self.instruction.mnemonic(), self.instruction.op_count());
        if !(0..count).any(|index| self.instruction.op_register(index).is_xmm()) {
            return Ok(false);
        }
        if mnemonic == Maskmovdqu {
            return self.store_chosen_bytes().map(|()| true);
        }
        let (mut left, mut right) = self.both()?;
        if self.is_twice() && matches!(mnemonic, Pxor | Xorps | Xorpd | Pcmpeqb | Pcmpeqw | Pcmpeqd) {
            (left, right) = (0.into(), 0.into());
        }
        let selector = usize::from(self.instruction.immediate8());
        let selected = |index: usize| selector >> (2 * index) & 3;
        let interleave = |width: usize, half: usize| {
            Value::of_lanes(width, |index| [left, right][index % 2].lane(8, half).lane(width, index / 2))
        };
        let signs = |width: usize| {
            let bits =
                (0..16 / width).map(|index| u64::from(right.lane(width, index).signed(width) < 0) << index);
            Value::computed(bits.sum::<u64>(), &[right]).first(2)
        };
        let narrow = |width: usize, least: i64, most: i64| {
            Value::of_lanes(width / 2, |index| {
                let wide = [left, right][index * width / 16].lane(width, index % (16 / width));
                Value::computed(wide.signed(width).clamp(least, most).cast_unsigned(), &[wide])
            })
        };
        let shift = |width: usize, shift: fn(Value, u32, usize) -> u64| {
            let (count, by) = (right.first(8), right.word().min(64) as u32);
            Value::of_lanes(width, |index| {
                Value::computed(shift(left.lane(width, index), by, width), &[left.lane(width, index), count])
            })
        };
        let shift_left = |lane: Value, by: u32, _: usize| lane.word().unbounded_shl(by);
        let shift_right = |lane: Value, by: u32, _: usize| lane.word().unbounded_shr(by);
        let shift_signed =
            |lane: Value, by: u32, width: usize| lane.signed(width).unbounded_shr(by).cast_unsigned();
        let result = match mnemonic {
            Movaps | Movapd | Movups | Movupd | Movdqa | Movdqu | Movntps | Movntpd | Movntdq => right,
            Movd => right.first(4),
            Movq => right.first(8),
            Movss | Movsd if self.is_memory(1) => right,
            Movss => left.with(0, 4, right),
            Movsd | Movlps | Movlpd => left.with(0, 8, right),
            Movhps | Movhpd if self.is_memory(0) => right.lane(8, 1),
            Movhps | Movhpd | Movlhps => left.with(8, 8, right),
            Movhlps => left.with(0, 8, right.lane(8, 1)),
            Pmovmskb => signs(1),
            Movmskps => signs(4),
            Movmskpd => signs(8),
            Pextrw => right.lane(2, selector % 8),
            Pinsrw => left.with(2 * (selector % 8), 2, right),
            Pand | Andps | Andpd => left.and(right),
            Pandn | Andnps | Andnpd => left.inverted().and(right),
            Por | Orps | Orpd => left | right,
            Pxor | Xorps | Xorpd => left.xor(right),
            Punpcklbw => interleave(1, 0),
            Punpckhbw => interleave(1, 1),
            Punpcklwd => interleave(2, 0),
            Punpckhwd => interleave(2, 1),
            Punpckldq | Unpcklps => interleave(4, 0),
            Punpckhdq | Unpckhps => interleave(4, 1),
            Punpcklqdq | Unpcklpd => interleave(8, 0),
            Punpckhqdq | Unpckhpd => interleave(8, 1),
            Pshufd => Value::of_lanes(4, |index| right.lane(4, selected(index))),
            Pshuflw => {
                Value::of_lanes(2, |index| right.lane(2, if index < 4 { selected(index) } else { index }))
            }
            Pshufhw => Value::of_lanes(2, |index| {
                right.lane(2, if index < 4 { index } else { 4 + selected(index - 4) })
            }),
            Shufps => Value::of_lanes(4, |index| [left, right][index / 2].lane(4, selected(index))),
            Shufpd => Value::of_lanes(8, |index| [left, right][index].lane(8, selector >> index & 1)),
            Packsswb => narrow(2, i8::MIN.into(), i8::MAX.into()),
            Packuswb => narrow(2, 0, u8::MAX.into()),
            Packssdw => narrow(4, i16::MIN.into(), i16::MAX.into()),
            Pslldq => left.moved_up(selector),
            Psrldq => left.slice(selector, 16),
            Psllw => shift(2, shift_left),
            Pslld => shift(4, shift_left),
            Psllq => shift(8, shift_left),
            Psrlw => shift(2, shift_right),
            Psrld => shift(4, shift_right),
            Psrlq => shift(8, shift_right),
            Psraw => shift(2, shift_signed),
            Psrad => shift(4, shift_signed),
            _ => {
                let Some((width, combine)) = lanewise(mnemonic) else { return Ok(false) };
                Value::of_lanes(width, |index| {
                    let lanes = [left, right].map(|vector| vector.lane(width, index));
                    Value::computed(
                        combine(lanes[0].signed(width), lanes[1].signed(width)).cast_unsigned(),
                        &lanes,
                    )
                })
            }
        };
        self.set(0, result).map(|()| true)
    }

    /// Runs `maskmovdqu`, which stores the bytes that a mask selects.
    fn store_chosen_bytes(&mut self) -> Result<(), Stop> {
        let (address, new, mask) = (self.register(Register::RDI)?, self.get(1)?, self.get(2)?);
        let old = self.load(address, 16)?;
        let is_chosen = |index: usize| mask.lane(1, index).number().map(|byte| byte >= 0x80);
        self.store(
            address,
            16,
            Value::of_lanes(1, |index| choose(is_chosen(index), new.lane(1, index), old.lane(1, index))),
        )
    }
}

/// The lane size and function of an instruction that works lane by lane. The function gets sign-extended lanes.
fn lanewise(mnemonic: Mnemonic) -> Option<Lanewise> {
    use Mnemonic::*;
    let width = match mnemonic {
        Paddb | Psubb | Pcmpeqb | Pcmpgtb => 1,
        Paddw | Psubw | Pcmpeqw | Pcmpgtw => 2,
        Paddd | Psubd | Pcmpeqd | Pcmpgtd => 4,
        _ => 8,
    };
    Some(match mnemonic {
        Paddb | Paddw | Paddd | Paddq => (width, i64::wrapping_add),
        Psubb | Psubw | Psubd | Psubq => (width, i64::wrapping_sub),
        Pcmpeqb | Pcmpeqw | Pcmpeqd => (width, |a, b| -i64::from(a == b)),
        Pcmpgtb | Pcmpgtw | Pcmpgtd => (width, |a, b| -i64::from(a > b)),
        Paddsb => (1, |a, b| (a as i8).saturating_add(b as i8).into()),
        Paddsw => (2, |a, b| (a as i16).saturating_add(b as i16).into()),
        Paddusb => (1, |a, b| (a as u8).saturating_add(b as u8).into()),
        Paddusw => (2, |a, b| (a as u16).saturating_add(b as u16).into()),
        Psubsb => (1, |a, b| (a as i8).saturating_sub(b as i8).into()),
        Psubsw => (2, |a, b| (a as i16).saturating_sub(b as i16).into()),
        Psubusb => (1, |a, b| (a as u8).saturating_sub(b as u8).into()),
        Psubusw => (2, |a, b| (a as u16).saturating_sub(b as u16).into()),
        Pminub => (1, |a, b| (a & 0xff).min(b & 0xff)),
        Pmaxub => (1, |a, b| (a & 0xff).max(b & 0xff)),
        Pminsw => (2, i64::min),
        Pmaxsw => (2, i64::max),
        Pavgb => (1, |a, b| ((a & 0xff) + (b & 0xff) + 1) / 2),
        Pavgw => (2, |a, b| ((a & 0xffff) + (b & 0xffff) + 1) / 2),
        Pmullw => (2, |a, b| a * b),
        Pmulhw => (2, |a, b| (a * b) >> 16),
        Pmulhuw => (2, |a, b| ((a & 0xffff) * (b & 0xffff)) >> 16),
        Pmuludq => (8, |a, b| (a & 0xffff_ffff).wrapping_mul(b & 0xffff_ffff)),
        Pmaddwd => (4, |a, b| i64::from(a as i16) * i64::from(b as i16) + (a >> 16) * (b >> 16)),
        Psadbw => (8, |a, b| {
            a.to_le_bytes().into_iter().zip(b.to_le_bytes()).map(|(a, b)| i64::from(a.abs_diff(b))).sum()
        }),
        _ => return None,
    })
}
