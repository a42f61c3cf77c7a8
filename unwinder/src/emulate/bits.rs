//! Shifts, rotations, and the instructions that test, count and gather bits.

use iced_x86::{Mnemonic, Register};

use super::machine::{CARRY, OVERFLOW, Stop, ZERO};
use super::step::{Handled, Step, flag_if, result_flags};
use super::value::Value;

fn low_bits(count: u32) -> u64 {
    !u64::MAX.unbounded_shl(count)
}

impl Step<'_> {
    pub fn bits(&mut self) -> Handled {
        use Mnemonic::*;
        let mnemonic = self.instruction.mnemonic();
        match mnemonic {
            Shl | Sal | Shr | Sar | Rol | Ror | Rcl | Rcr | Shld | Shrd | Shlx | Shrx | Sarx | Rorx => {
                self.shift(mnemonic)?
            }
            Bt | Bts | Btr | Btc => self.test_bit(mnemonic)?,
            Bsf | Bsr => {
                let source = self.get(1)?;
                let place = if mnemonic == Bsf {
                    source.word().trailing_zeros()
                } else {
                    source.word().max(1).ilog2()
                };
                let has_bit = source.number().map(|source| source != 0);
                self.set_register_if(
                    has_bit,
                    self.instruction.op0_register(),
                    Value::computed(place, &[source]),
                )?;
                self.set_flags(flag_if(ZERO, source.bits == 0), &[source]);
            }
            Bswap | Movbe => {
                let (size, source) = (self.size(0), self.get(self.instruction.op_count() - 1)?);
                let reversed = Value::of_lanes(1, |index| source.lane(1, 15 - index)).slice(16 - size, size);
                // The processors' manuals leave a 16-bit `bswap` undefined.
                self.set(0, if mnemonic == Bswap && size == 2 { Value::unknown(2) } else { reversed })?;
            }
            Tzcnt | Lzcnt | Popcnt | Blsi | Blsmsk | Blsr | Andn | Bextr | Bzhi | Pdep | Pext | Crc32 => {
                self.compute_from_bits(mnemonic)?
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn shift(&mut self, mnemonic: Mnemonic) -> Result<(), Stop> {
        use Mnemonic::*;
        let (size, width) = (self.size(0), 8 * self.size(0) as u32);
        let source = self.get(matches!(mnemonic, Shlx | Shrx | Sarx | Rorx).into())?;
        let given_count = self.get(self.instruction.op_count() - 1)?.first(1);
        let count = given_count.word() as u32 & if size == 8 { 63 } else { 31 };
        // The bits that are shifted in.
        let fill = match mnemonic {
            Shld | Shrd => self.get(1)?,
            Rcl | Rcr => self.machine.flags.get(CARRY),
            _ => 0.into(),
        };
        let (value, top) = (source.bits, width - 1);
        let bit = |bits: u128, place: u32| bits.unbounded_shr(place) & 1 == 1;
        let rotate_left = |bits: u128, by: u32, width: u32| bits.unbounded_shl(by) | bits >> (width - by);
        let (bits, carry) = match mnemonic {
            Shl | Sal | Shlx | Shld => {
                (value << count | fill.bits << count >> width, bit(value << count, width))
            }
            Shr | Shrx | Shrd => ((value | fill.bits << width) >> count, bit(value << 1, count)),
            Sar | Sarx => {
                let extended = i128::from(source.signed(size));
                ((extended >> count).cast_unsigned(), bit((extended << 1).cast_unsigned(), count))
            }
            Rol | Ror | Rorx => {
                let by = if mnemonic == Rol { count % width } else { width - count % width };
                let rotated = rotate_left(value, by, width);
                (rotated, bit(rotated, if mnemonic == Rol { 0 } else { top }))
            }
            _ => {
                let by = if mnemonic == Rcl { count % (width + 1) } else { width + 1 - count % (width + 1) };
                let rotated = rotate_left(value | fill.bits << width, by, width + 1);
                (rotated, bit(rotated, width))
            }
        };
        let is_undefined = matches!(mnemonic, Shld | Shrd) && count > width;
        let spoiler = Value::unknown(is_undefined.into());
        let mut result = Value::computed(bits, &[source, given_count, fill, spoiler]);
        if matches!(mnemonic, Shl | Sal | Shlx) {
            result.tags = source.tags.carried() | given_count.tags.mixed();
        }
        self.set(0, result)?;
        if given_count.number().is_none() {
            self.machine.flags.unknown |= self.instruction.rflags_modified();
        } else if count != 0 {
            // The overflow flag is defined only for a count of one.
            let overflow = flag_if(OVERFLOW, bit(bits, top) != bit(value, top));
            self.set_flags(
                result_flags(result, size) | flag_if(CARRY, carry) | overflow,
                &[source, fill, spoiler],
            );
            let sets_flags = !matches!(mnemonic, Shlx | Shrx | Sarx | Rorx);
            self.machine.flags.unknown |= flag_if(OVERFLOW, sets_flags && count > 1)
                | flag_if(CARRY, matches!(mnemonic, Shl | Sal | Shr) && count >= width);
        }
        Ok(())
    }

    fn test_bit(&mut self, mnemonic: Mnemonic) -> Result<(), Stop> {
        let (size, place) = (self.size(0), self.get(1)?);
        let mut address = self.machine.address(self.instruction);
        // A bit index from a register can reach outside the memory operand, so move to the word that has the bit.
        if self.instruction.op1_register() != Register::None {
            let distance = place.signed(size).div_euclid(8 * size as i64) * size as i64;
            address = address.wrapping_add(Value::computed(distance.cast_unsigned(), &[place]));
        }
        let old = if self.is_memory(0) { self.load(address, size)? } else { self.get(0)? };
        let mask =
            Value::computed(1_u64 << (place.word() % (8 * size as u64)), &[place.first(1)]).first(size);
        let new = match mnemonic {
            Mnemonic::Bts => old | mask,
            Mnemonic::Btr => old.and(mask.inverted()),
            _ => old.xor(mask),
        };
        match mnemonic {
            Mnemonic::Bt => {}
            _ if self.is_memory(0) => self.store(address, size, new)?,
            _ => self.set(0, new)?,
        }
        self.set_flags(flag_if(CARRY, old.bits & mask.bits != 0), &[old.and(mask), mask]);
        Ok(())
    }

    /// Runs an instruction whose result is a plain function of its last one or two operands.
    fn compute_from_bits(&mut self, mnemonic: Mnemonic) -> Result<(), Stop> {
        use Mnemonic::*;
        let (size, width, count) = (self.size(0), 8 * self.size(0) as u32, self.instruction.op_count());
        let last = self.get(count - 1)?;
        let first = if count == 3 || mnemonic == Crc32 { self.get(count - 2)? } else { last };
        let (source, control) = (first.word(), last.word());
        let [start, len] = [control & 0xff, control >> 8 & 0xff].map(|byte| byte as u32);
        let places = (0..64).filter(|place| control >> place & 1 == 1).enumerate();
        let (bits, carry): (u64, bool) = match mnemonic {
            Tzcnt => (source.trailing_zeros().min(width).into(), source == 0),
            Lzcnt => ((source.leading_zeros() - (64 - width)).into(), source == 0),
            Popcnt => (source.count_ones().into(), false),
            Blsi => (source & source.wrapping_neg(), source != 0),
            Blsmsk => (source ^ source.wrapping_sub(1), source == 0),
            Blsr => (source & source.wrapping_sub(1), source == 0),
            Andn => (!source & control, false),
            Bextr => (source.unbounded_shr(start) & low_bits(len), false),
            Bzhi => (source & low_bits(start), start >= width),
            Pdep => (places.map(|(index, place)| (source >> index & 1) << place).sum(), false),
            Pext => (places.map(|(index, place)| (source >> place & 1) << index).sum(), false),
            _ => {
                const CASTAGNOLI: u64 = 0x82f6_3b78;
                let next = |crc: u64, _: usize| crc >> 1 ^ (CASTAGNOLI * (crc & 1));
                ((0..8 * self.size(1)).fold(source & 0xffff_ffff ^ control, next), false)
            }
        };
        let result = Value::computed(bits, &[first, last]);
        self.set(0, result)?;
        self.set_flags(result_flags(result, size) | flag_if(CARRY, carry), &[result]);
        Ok(())
    }
}
