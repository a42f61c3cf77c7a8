//! Moves, arithmetic and logic on the general registers.

use iced_x86::{ConditionCode, Mnemonic, Register};

use super::machine::{ADJUST, CARRY, Flags, OVERFLOW, Stop, ZERO};
use super::step::{Handled, Step, accumulator, choose, flag_if, result_flags};
use super::value::Value;
use crate::x86::Flow;

/// `left + right + carry`, or `left - right - carry`, with all of its flags.
pub(super) fn sum([left, right, carry]: [Value; 3], subtracts: bool, size: usize) -> (Value, u32) {
    let bits = match subtracts {
        true => left.bits.wrapping_sub(right.bits).wrapping_sub(carry.bits),
        false => left.bits + right.bits + carry.bits,
    };
    // Each bit says whether something was carried into that place.
    let carries = left.bits ^ right.bits ^ bits;
    let is_carried_into = |place: usize| carries >> place & 1 == 1;
    let result = Value { bits, tags: (left.tags | right.tags | carry.tags).carried() }.first(size);
    let flags = flag_if(CARRY, is_carried_into(8 * size))
        | flag_if(OVERFLOW, is_carried_into(8 * size) != is_carried_into(8 * size - 1))
        | flag_if(ADJUST, is_carried_into(4));
    (result, flags | result_flags(result, size))
}

impl Step<'_> {
    pub fn integer(&mut self) -> Handled {
        use Mnemonic::*;
        let mnemonic = self.instruction.mnemonic();
        match mnemonic {
            Mov | Movzx | Movnti => self.get(1).and_then(|value| self.set(0, value))?,
            Movsx | Movsxd => self.get(1).and_then(|value| self.set(0, value.sign_extended(self.size(1))))?,
            Lea => self.set(0, self.machine.offset(self.instruction))?,
            Add | Adc | Adcx | Adox | Sub | Sbb | Cmp | Inc | Dec | Neg | Xadd => self.add(mnemonic)?,
            And | Test | Or | Xor => {
                let (left, right) = self.both()?;
                let result = match mnemonic {
                    And | Test => left.and(right),
                    Or => left | right,
                    _ if self.is_twice() => Value::default(),
                    _ => left.xor(right),
                };
                if mnemonic != Test {
                    self.set(0, result)?;
                }
                self.set_flags(result_flags(result, self.size(0)), &[result]);
            }
            Not => self.get(0).and_then(|value| self.set(0, value.inverted()))?,
            Xchg => {
                let (left, right) = self.both()?;
                self.set(0, right)?;
                self.set(1, left)?;
            }
            Cmpxchg => self.compare_and_exchange()?,
            Cmpxchg8b | Cmpxchg16b => self.compare_and_exchange_pair()?,
            Mul | Imul | Mulx => self.multiply(mnemonic)?,
            Div | Idiv => self.divide(mnemonic == Idiv)?,
            Cbw | Cwde | Cdqe => {
                let size = if mnemonic == Cbw {
                    1
                } else if mnemonic == Cwde {
                    2
                } else {
                    4
                };
                self.set_register(
                    accumulator(2 * size).0,
                    self.register(Register::RAX)?.sign_extended(size),
                )?;
            }
            Cwd | Cdq | Cqo => {
                let size = if mnemonic == Cwd {
                    2
                } else if mnemonic == Cdq {
                    4
                } else {
                    8
                };
                let sign = self.register(Register::RAX)?.slice(size - 1, 1).sign_extended(1).slice(1, 1);
                self.set_register(accumulator(size).1, Value::of_lanes(1, |_| sign))?;
            }
            Xlatb => self.get(0).and_then(|value| self.set_register(Register::AL, value))?,
            Clc | Stc | Cld | Std => self.set_flags(0, &[]),
            Cmc => self.set_flags(!self.machine.flags.set, &[self.machine.flags.get(CARRY)]),
            Lahf => self.set_register(Register::AH, self.machine.flags.rflags())?,
            Sahf => {
                self.register(Register::AH).map(|ah| self.set_flags(Flags::from_rflags(ah.word()), &[ah]))?
            }
            // Matches `setcc` and `cmovcc`, and no other instruction with a condition.
            _ if self.instruction.condition_code() != ConditionCode::None
                && !Flow::of(self.instruction).is_jump()
                && self.instruction.op_count() <= 2 =>
            {
                let (otherwise, then) =
                    if self.instruction.op_count() == 2 { self.both()? } else { (0.into(), 1.into()) };
                self.set(
                    0,
                    choose(self.machine.flags.test(self.instruction.condition_code()), then, otherwise),
                )?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn add(&mut self, mnemonic: Mnemonic) -> Result<(), Stop> {
        use Mnemonic::*;
        let subtracts = matches!(mnemonic, Sub | Sbb | Cmp | Dec | Neg);
        let (left, right) = match mnemonic {
            Inc | Dec => (self.get(0)?, 1.into()),
            Neg => (0.into(), self.get(0)?),
            _ if subtracts && self.is_twice() => (0.into(), 0.into()),
            _ => self.both()?,
        };
        let carry = match mnemonic {
            Adc | Adcx | Sbb => self.machine.flags.get(CARRY),
            Adox => self.machine.flags.get(OVERFLOW),
            _ => 0.into(),
        };
        let (result, flags) = sum([left, right, carry], subtracts, self.size(0));
        if mnemonic != Cmp {
            self.set(0, result)?;
        }
        if mnemonic == Xadd && !self.is_twice() {
            self.set(1, left)?;
        }
        self.set_flags(
            if mnemonic == Adox { flag_if(OVERFLOW, flags & CARRY != 0) } else { flags },
            &[result],
        );
        Ok(())
    }

    fn compare_and_exchange(&mut self) -> Result<(), Stop> {
        let (size, (old, new)) = (self.size(0), self.both()?);
        let register = accumulator(size).0;
        let (difference, flags) = sum([self.register(register)?, old, 0.into()], true, size);
        let is_equal = difference.number().map(|difference| difference == 0);
        if self.is_memory(0) {
            self.set(0, choose(is_equal, new, old))?;
        } else {
            self.set_register_if(is_equal, self.instruction.op0_register(), new)?;
        }
        self.set_register_if(is_equal.map(|is_equal| !is_equal), register, old)?;
        self.set_flags(flags, &[difference]);
        Ok(())
    }

    fn compare_and_exchange_pair(&mut self) -> Result<(), Stop> {
        let (half, old) = (self.size(0) / 2, self.get(0)?);
        let (low, high) = accumulator(half);
        let expected = self.register(low)?.with(half, half, self.register(high)?);
        let new = self.register(Register::RBX)?.first(half).with(half, half, self.register(Register::RCX)?);
        let difference = old.xor(expected);
        let differs = difference.number().map(|_| difference.bits != 0);
        self.set(0, choose(differs, old, new))?;
        self.set_register_if(differs, low, old.lane(half, 0))?;
        self.set_register_if(differs, high, old.lane(half, 1))?;
        self.set_flags(flag_if(ZERO, difference.bits == 0), &[difference]);
        Ok(())
    }

    /// Writes `register` if the condition holds. If not, all 64 bits are kept, even if `register` has only 32.
    pub fn set_register_if(
        &mut self,
        condition: Option<bool>,
        register: Register,
        value: Value,
    ) -> Result<(), Stop> {
        let whole = register.full_register();
        let before = self.register(whole)?;
        self.set_register(register, value)?;
        self.set_register(whole, choose(condition, self.register(whole)?, before))
    }

    fn multiply(&mut self, mnemonic: Mnemonic) -> Result<(), Stop> {
        let (size, count) = (self.size(0), self.instruction.op_count());
        let (low, high) = accumulator(size);
        let left = match count {
            1 => self.register(low)?,
            _ if mnemonic == Mnemonic::Mulx => self.register(high)?,
            _ => self.get(count - 2)?,
        };
        let right = self.get(count - 1)?;
        let widened = |value: Value| match mnemonic {
            Mnemonic::Imul => i128::from(value.signed(size)).cast_unsigned(),
            _ => value.bits,
        };
        let product = Value {
            bits: widened(left).wrapping_mul(widened(right)),
            tags: (left.tags | right.tags).carried(),
        };
        if count == 1 {
            self.set_register(low, product)?;
            self.set_register(high, product.lane(size, 1))?;
        } else if mnemonic == Mnemonic::Mulx {
            self.set(1, product)?;
            self.set(0, product.lane(size, 1))?;
        } else {
            self.set(0, product)?;
        }
        self.set_flags(
            flag_if(CARRY | OVERFLOW, widened(product.first(size)) != product.bits),
            &[left, right],
        );
        Ok(())
    }

    /// Runs `div` or `idiv`. With an unknown input the results are unknown, and the division is taken not to trap.
    fn divide(&mut self, is_signed: bool) -> Result<(), Stop> {
        let (size, divisor) = (self.size(0), self.get(0)?);
        let (low, high) = accumulator(size);
        let dividend = self.register(low)?.with(size, size, self.register(high)?);
        let unused = 128 - 16 * size;
        let exact = if is_signed {
            let (dividend, divisor) =
                ((dividend.bits << unused).cast_signed() >> unused, i128::from(divisor.signed(size)));
            let quotient =
                dividend.checked_div(divisor).filter(|quotient| matches!(quotient >> (8 * size - 1), 0 | -1));
            quotient.map(|quotient| (quotient.cast_unsigned(), (dividend % divisor).cast_unsigned()))
        } else {
            let quotient =
                dividend.bits.checked_div(divisor.bits).filter(|quotient| quotient >> (8 * size) == 0);
            quotient.map(|quotient| (quotient, dividend.bits % divisor.bits))
        };
        let is_unknown = (dividend | divisor).number().is_none();
        let (quotient, remainder) = exact.or(is_unknown.then_some((0, 0))).ok_or(Stop::Trap)?;
        self.set_register(low, Value::computed(quotient, &[dividend, divisor]))?;
        self.set_register(high, Value::computed(remainder, &[dividend, divisor]))?;
        self.set_flags(0, &[]);
        Ok(())
    }
}
