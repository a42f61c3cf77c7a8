//! SSE and SSE2: floating-point arithmetic, comparisons and conversions, with the default MXCSR.
//!
//! An `f32` operation is done in `f64` and rounded to `f32`. For these operations, that gives exactly the `f32` result.

use std::cmp::Ordering;

use iced_x86::Mnemonic;

use super::machine::{CARRY, PARITY, ZERO};
use super::step::{Handled, Step};
use super::value::Value;

/// The NaN that an invalid operation gives.
const DEFAULT_NAN: f64 = f64::from_bits(0xfff8 << 48);
const QUIET: u64 = 1 << 51;
/// How many more bits of fraction a double has than a single.
const MORE_FRACTION: u32 = 29;

/// A lane of `width` bytes, as a double. A NaN keeps its sign and payload, and becomes quiet.
fn decode(lane: Value, width: usize) -> f64 {
    let (bits, single) = (lane.word(), f32::from_bits(lane.word() as u32));
    match width {
        8 if f64::from_bits(bits).is_nan() => f64::from_bits(bits | QUIET),
        8 => f64::from_bits(bits),
        _ if single.is_nan() => {
            f64::from_bits(bits >> 31 << 63 | 0x7ff8 << 48 | (bits & 0x7f_ffff) << MORE_FRACTION)
        }
        _ => single.into(),
    }
}

fn encode(number: f64, width: usize) -> u64 {
    match width {
        8 => number.to_bits(),
        _ if number.is_nan() => {
            number.to_bits() >> 63 << 31 | number.to_bits() >> MORE_FRACTION & 0x7fff_ffff
        }
        _ => (number as f32).to_bits().into(),
    }
}

/// Converts to an integer. A number that does not fit `size` bytes gives the most negative integer.
fn to_integer(number: f64, truncates: bool, size: usize) -> u64 {
    let (whole, limit) =
        (if truncates { number.trunc() } else { number.round_ties_even() }, 1_u64 << (8 * size - 1));
    if (-(limit as f64)..limit as f64).contains(&whole) { (whole as i64).cast_unsigned() } else { limit }
}

fn from_integer(number: i64, width: usize) -> u64 {
    if width == 8 { (number as f64).to_bits() } else { (number as f32).to_bits().into() }
}

impl Step<'_> {
    pub fn float(&mut self) -> Handled {
        use Mnemonic::*;
        let mnemonic = self.instruction.mnemonic();
        if !(0..self.instruction.op_count()).any(|index| self.instruction.op_register(index).is_xmm()) {
            return Ok(false);
        }
        let ((left, right), size) = (self.both()?, self.size(0));
        let truncates = matches!(mnemonic, Cvttss2si | Cvttsd2si | Cvttps2dq | Cvttpd2dq);
        // Converts `count` lanes of the second operand, from one width to another. The other lanes are zero.
        let convert = |count: usize, from: usize, to: usize, convert: &dyn Fn(Value) -> u64| {
            let lane =
                |index: usize| Value::computed(convert(right.lane(from, index)), &[right.lane(from, index)]);
            Value::of_lanes(to, lane).first(count * to)
        };
        let resize = |count: usize, from: usize, to: usize| {
            convert(count, from, to, &|lane| encode(decode(lane, from), to))
        };
        let round = |count: usize, from: usize, to: usize| {
            convert(count, from, to, &|lane| to_integer(decode(lane, from), truncates, to))
        };
        let of_integers = |count: usize, from: usize, to: usize| {
            convert(count, from, to, &|lane| from_integer(lane.signed(from), to))
        };
        let result = match mnemonic {
            Cvtss2sd => left.with(0, 8, resize(1, 4, 8)),
            Cvtsd2ss => left.with(0, 4, resize(1, 8, 4)),
            Cvtps2pd => resize(2, 4, 8),
            Cvtpd2ps => resize(2, 8, 4),
            Cvtss2si | Cvttss2si => round(1, 4, size),
            Cvtsd2si | Cvttsd2si => round(1, 8, size),
            Cvtps2dq | Cvttps2dq => round(4, 4, 4),
            Cvtpd2dq | Cvttpd2dq => round(2, 8, 4),
            Cvtsi2ss => left.with(0, 4, of_integers(1, self.size(1), 4)),
            Cvtsi2sd => left.with(0, 8, of_integers(1, self.size(1), 8)),
            Cvtdq2ps => of_integers(4, 4, 4),
            Cvtdq2pd => of_integers(2, 4, 8),
            Comiss | Ucomiss | Comisd | Ucomisd => {
                let width = if matches!(mnemonic, Comiss | Ucomiss) { 4 } else { 8 };
                let lanes = [left, right].map(|vector| vector.first(width));
                let flags = match decode(lanes[0], width).partial_cmp(&decode(lanes[1], width)) {
                    Some(Ordering::Greater) => 0,
                    Some(Ordering::Less) => CARRY,
                    Some(Ordering::Equal) => ZERO,
                    None => ZERO | PARITY | CARRY,
                };
                self.set_flags(flags, &lanes);
                return Ok(true);
            }
            _ => {
                let Some((packed_single, width, count)) = shape(mnemonic) else { return Ok(false) };
                let predicate = self.instruction.immediate8();
                let lane = |index: usize| {
                    combine(packed_single, predicate, [left, right].map(|it| it.lane(width, index)), width)
                };
                left.with(0, width * count, Value::of_lanes(width, lane))
            }
        };
        self.set(0, result).map(|()| true)
    }
}

/// Splits a mnemonic into its operation (as the `ps` form, so `Addps` for `Addsd`), a lane's bytes, and the lanes computed.
fn shape(mnemonic: Mnemonic) -> Option<(Mnemonic, usize, usize)> {
    use Mnemonic::*;
    const SHAPES: [(usize, usize); 4] = [(4, 4), (8, 2), (4, 1), (8, 1)];
    const OPERATIONS: [[Mnemonic; 4]; 8] = [
        [Addps, Addpd, Addss, Addsd],
        [Subps, Subpd, Subss, Subsd],
        [Mulps, Mulpd, Mulss, Mulsd],
        [Divps, Divpd, Divss, Divsd],
        [Sqrtps, Sqrtpd, Sqrtss, Sqrtsd],
        [Minps, Minpd, Minss, Minsd],
        [Maxps, Maxpd, Maxss, Maxsd],
        [Cmpps, Cmppd, Cmpss, Cmpsd],
    ];
    OPERATIONS.iter().find_map(|forms| {
        let (width, count) = SHAPES[forms.iter().position(|&form| form == mnemonic)?];
        Some((forms[0], width, count))
    })
}

fn combine(operation: Mnemonic, predicate: u8, [left, right]: [Value; 2], width: usize) -> Value {
    use Mnemonic::*;
    let left = if operation == Sqrtps { right } else { left };
    let (a, b) = (decode(left, width), decode(right, width));
    // Encodes a result. As on the processor, if an input is a NaN then the result is the first such input.
    let arithmetic = |result: f64| {
        let nan = [a, b].into_iter().find(|input| input.is_nan()).or(result.is_nan().then_some(DEFAULT_NAN));
        encode(nan.unwrap_or(result), width)
    };
    let bits = match operation {
        Addps => arithmetic(a + b),
        Subps => arithmetic(a - b),
        Mulps => arithmetic(a * b),
        Divps => arithmetic(a / b),
        Sqrtps => arithmetic(b.sqrt()),
        Minps if a < b => left.word(),
        Maxps if a > b => left.word(),
        Minps | Maxps => right.word(),
        _ => {
            let holds = [a == b, a < b, a <= b, a.is_nan() || b.is_nan()][usize::from(predicate & 3)];
            if holds != (predicate & 4 != 0) { u64::MAX } else { 0 }
        }
    };
    Value::computed(bits, &[left, right])
}
