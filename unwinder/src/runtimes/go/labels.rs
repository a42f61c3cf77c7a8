//! Reads a goroutine's pprof labels. They are a map before Go 1.24, and since then a slice of pairs.

use std::sync::Arc;

use crate::cfi::program::{Builder, Is, Label, Variable};
use crate::model::Labels;
use crate::target::memory::Cache;
use crate::walk::Memory;

const MAX_LABELS: u64 = 64;
const MAX_LENGTH: u64 = 4096;
/// A bucket of a map has a byte of hash for each entry, then the keys, the values, and a pointer to the next bucket.
const ENTRIES: u64 = 8;
const STRING: u64 = 16;
const BUCKET: u64 = ENTRIES * (1 + 2 * STRING) + 8;
/// A lower byte of hash marks an entry that is empty or has moved.
const LEAST_HASH: u8 = 5;

/// The labels that `address`, the field of a `g`, points to.
pub(super) fn read(memory: &mut Cache, address: u64) -> Option<Labels> {
    let target = memory.read_word(address)?;
    // A map starts with its count, and a slice of pairs with the address of a string.
    let places = match memory.read_word(target)? {
        0 => return None,
        1..=MAX_LENGTH => in_map(memory, target)?,
        _ => {
            let keys = (0..memory.read_word(address.wrapping_add(8))?.min(MAX_LABELS))
                .map(|it| target.wrapping_add(2 * STRING * it));
            keys.map(|key| [key, key.wrapping_add(STRING)]).collect()
        }
    };
    let pair = |[key, value]: [u64; 2]| string(memory, key).zip(string(memory, value));
    Some(sorted(places.into_iter().filter_map(pair).collect()))
}

pub(super) fn sorted(mut labels: Vec<(Arc<str>, Arc<str>)>) -> Labels {
    labels.sort();
    labels.dedup_by(|one, other| one.0 == other.0);
    labels.into()
}

/// Emits a probe's code that notes each key and its value, and then jumps to `end`. Of a map, only the first two buckets are read.
pub(super) fn note(program: &mut Builder, address: Variable, end: Label) {
    const MAX_NOTED: i64 = 16;
    let [string, entries, bucket_size] = [STRING, ENTRIES, BUCKET].map(u64::cast_signed);
    let target = program.load(address);
    let first = program.load(target);
    program.jump_if(first, Is::Equal, 0, end);
    program.attempt(|program, is_map| {
        program.jump_if(first, Is::Below, MAX_LENGTH + 1, is_map);
        let left = program.load(address + 8);
        program.search(target, 2 * string, MAX_NOTED, |program, key, _| {
            program.jump_if(left, Is::Equal, 0, end);
            program.set(left, left + -1);
            [0, string].into_iter().for_each(|offset| program.note_text(key + offset));
        });
        program.jump(end);
    });
    let (sizes, buckets) = (program.load(target + 8), program.load(target + 16));
    let has_more_buckets = program.and(sizes, 0xff00);
    program.search(buckets, bucket_size, 2, |program, bucket, _| {
        let (hashes, keys) = (program.load(bucket), program.copy(bucket + entries));
        program.search(keys, string, entries, |program, key, next| {
            let (hash, rest) = (program.and(hashes, 0xff), program.rotate_right(hashes, 8));
            program.set(hashes, rest);
            program.jump_if(hash, Is::Below, u64::from(LEAST_HASH), next);
            [0, entries * string].into_iter().for_each(|offset| program.note_text(key + offset));
        });
        program.jump_if(has_more_buckets, Is::Equal, 0, end);
    });
}

/// The addresses of each key and its value in a `map[string]string`.
fn in_map(memory: &mut Cache, map: u64) -> Option<Vec<[u64; 2]>> {
    let [_, sizes, buckets, old_buckets] = memory.read_words(map)?;
    let count = 1 << (sizes >> 8 & 0xff).min(4);
    let array = |(start, count): (u64, u64)| (0..count).map(move |index| start.wrapping_add(index * BUCKET));
    let arrays = [(buckets, count), (old_buckets, if old_buckets == 0 { 0 } else { count / 2 })];
    let (mut pending, mut places) =
        (Vec::from_iter(arrays.into_iter().flat_map(array)), Vec::<[u64; 2]>::new());
    for _ in 0..MAX_LABELS {
        let Some(bucket) = pending.pop() else { break };
        let used = (0..).zip(memory.read_array::<8>(bucket)?).filter(|&(_, hash)| hash >= LEAST_HASH);
        let keys = used.map(|(index, _): (u64, u8)| bucket.wrapping_add(ENTRIES + STRING * index));
        places.extend(keys.map(|key| [key, key.wrapping_add(ENTRIES * STRING)]));
        pending.extend(memory.read_word(bucket.wrapping_add(BUCKET - 8)).filter(|&next| next != 0));
    }
    Some(places)
}

fn string(memory: &mut Cache, address: u64) -> Option<Arc<str>> {
    let [start, len] = memory.read_words(address)?;
    let mut bytes = vec![0; len.min(MAX_LENGTH) as usize];
    memory.read(start, &mut bytes).map(|()| String::from_utf8_lossy(&bytes).into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::Pages;

    #[test]
    fn a_map_and_a_slice_give_the_same_labels() {
        let mut pages = Pages::default();
        pages.put_bytes(0x9000, b"userada42id");
        pages.put(0x1000, &[0x2000, 2, 2]).put(0x2000, &[0x9000, 4, 0x9004, 3, 0x9009, 2, 0x9007, 2]);
        // The map's second entry has been deleted.
        pages.put(0x1100, &[0x3000]).put(0x3000, &[2, 0, 0x4000, 0]);
        pages
            .put(0x4000, &[0x77_01_77, 0x9000, 4, 0x9000, 1, 0x9009, 2])
            .put(0x4088, &[0x9004, 3, 0x9000, 1, 0x9007, 2]);
        let expected = [("id", "42"), ("user", "ada")].map(|(name, value)| (name.into(), value.into()));
        for address in [0x1000, 0x1100] {
            assert_eq!(*read(&mut Cache::new(pages.source()), address).unwrap(), expected);
        }
    }
}
