//! The emulator's values: up to 16 bytes, each of which may be unknown, or *watched* (marked, to trace where it is copied).

use std::ops::BitOr;

/// Which bytes of a value are unknown and which are watched, with a bit for each byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tags {
    pub unknown: u16,
    pub watched: u16,
}

impl Tags {
    pub fn map(self, change: impl Fn(u16) -> u16) -> Self {
        Self { unknown: change(self.unknown), watched: change(self.watched) }
    }

    /// Spreads each tag to all higher bytes, for a result such as a sum, where carries move upwards.
    pub fn carried(self) -> Self {
        self.map(|bytes| bytes | bytes.wrapping_neg())
    }

    /// Spreads each tag to all bytes, for a result in which every byte depends on every input byte.
    pub fn mixed(self) -> Self {
        self.map(|bytes| if bytes == 0 { 0 } else { u16::MAX })
    }
}

impl BitOr for Tags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self { unknown: self.unknown | other.unknown, watched: self.watched | other.watched }
    }
}

/// The contents of a register or of memory. The bytes past the value's size are known to be zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Value {
    pub(super) bits: u128,
    pub(super) tags: Tags,
}

impl Value {
    pub fn unknown(size: usize) -> Self {
        Self { bits: 0, tags: Tags { unknown: u16::MAX, watched: 0 } }.first(size)
    }

    pub fn of_bytes(bytes: [u8; 16]) -> Self {
        Self { bits: u128::from_le_bytes(bytes), tags: Tags::default() }
    }

    /// Marks the 8 bytes at `offset` as watched. The mark spreads to all that is computed from them: see `is_watched`.
    pub fn watching_word(mut self, offset: usize) -> Self {
        self.tags.watched |= 0xff_u16.unbounded_shl(offset as u32);
        self
    }

    /// The first word, unless a byte of the value is unknown.
    pub fn number(self) -> Option<u64> {
        (self.tags.unknown == 0).then_some(self.word())
    }

    /// Whether the value is known, and any of its bytes was copied or computed from a byte that `watching_word` marked.
    pub fn is_watched(self) -> bool {
        self.tags.watched != 0 && self.tags.unknown == 0
    }

    /// A value of `bits`, all of whose bytes are unknown if any byte of `inputs` is unknown, and likewise watched.
    pub(super) fn computed(bits: impl Into<u128>, inputs: &[Self]) -> Self {
        let tags = inputs.iter().fold(Tags::default(), |tags, input| tags | input.tags);
        Self { bits: bits.into(), tags: tags.mixed() }
    }

    /// The first word, even if some of its bytes are unknown.
    pub(super) fn word(self) -> u64 {
        self.bits as u64
    }

    /// The first `size` bytes, as a signed number.
    pub(super) fn signed(self, size: usize) -> i64 {
        let unused = 64 - 8 * size.clamp(1, 8);
        (self.word() << unused).cast_signed() >> unused
    }

    pub(super) fn sign_extended(self, size: usize) -> Self {
        let sign = Self::computed((self.signed(size) >> 63).cast_unsigned(), &[self.slice(size - 1, 1)]);
        (self.first(size) | sign.moved_up(size)).first(8)
    }

    pub(super) fn first(self, size: usize) -> Self {
        let tags = self.tags.map(|bytes| bytes & !u16::MAX.unbounded_shl(size as u32));
        Self { bits: self.bits & !u128::MAX.unbounded_shl(8 * size as u32), tags }
    }

    pub(super) fn slice(self, offset: usize, size: usize) -> Self {
        let tags = self.tags.map(|bytes| bytes.unbounded_shr(offset as u32));
        Self { bits: self.bits.unbounded_shr(8 * offset as u32), tags }.first(size)
    }

    pub(super) fn moved_up(self, offset: usize) -> Self {
        let tags = self.tags.map(|bytes| bytes.unbounded_shl(offset as u32));
        Self { bits: self.bits.unbounded_shl(8 * offset as u32), tags }
    }

    /// A copy with `size` bytes at `offset` replaced by the start of `part`.
    pub(super) fn with(self, offset: usize, size: usize, part: Self) -> Self {
        let above = self.slice(offset + size, 16).moved_up(offset + size);
        self.first(offset) | part.first(size).moved_up(offset) | above
    }

    /// Lane number `index`, where each lane has `width` bytes.
    pub(super) fn lane(self, width: usize, index: usize) -> Self {
        self.slice(width * index, width)
    }

    /// A vector whose lanes have `width` bytes.
    pub(super) fn of_lanes(width: usize, lane: impl Fn(usize) -> Self) -> Self {
        (0..16 / width)
            .fold(Self::default(), |all, index| all | lane(index).first(width).moved_up(width * index))
    }

    /// A bit for each byte that is not the same in `other`.
    pub(super) fn differences(self, other: Self) -> u16 {
        let bytes = (self.bits ^ other.bits).to_le_bytes().into_iter().enumerate();
        bytes.fold(0, |all, (index, byte)| all | u16::from(byte != 0) << index)
    }

    pub(super) fn wrapping_add(self, other: Self) -> Self {
        Self { bits: self.bits.wrapping_add(other.bits), tags: (self.tags | other.tags).carried() }.first(8)
    }

    /// `self & other`. A byte of the result is known if either input's byte is known to be zero.
    pub(super) fn and(self, other: Self) -> Self {
        let may_be_set = |value: Self| value.tags.unknown | value.differences(Self::default());
        let mut tags = self.tags | other.tags;
        if tags.unknown != 0 {
            tags.unknown &= may_be_set(self) & may_be_set(other);
        }
        Self { bits: self.bits & other.bits, tags }
    }

    pub(super) fn xor(self, other: Self) -> Self {
        Self { bits: self.bits ^ other.bits, tags: self.tags | other.tags }
    }

    pub(super) fn inverted(self) -> Self {
        Self { bits: !self.bits, ..self }
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self { bits: number.into(), tags: Tags::default() }
    }
}

impl BitOr for Value {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self { bits: self.bits | other.bits, tags: self.tags | other.tags }
    }
}
