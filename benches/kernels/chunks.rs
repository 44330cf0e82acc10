//! Calls a peer on chunks of the blocks that fit the cache, where that is faster than one call.

use std::cell::OnceCell;
use std::time::Duration;

use crate::product::Product;

/// The bytes of each block in one call. The last stands for whole blocks.
const LENGTHS: [usize; 5] = [1 << 10, 4 << 10, 16 << 10, 64 << 10, usize::MAX];
/// The least input that a length is tried on.
const TRIAL_BYTES: usize = 16 << 20;

/// The arguments of one call.
#[derive(Default)]
pub struct Chunk<'a> {
    pub inputs: Vec<&'a [u8]>,
    pub outputs: Vec<&'a mut [u8]>,
}

/// `peer` does all the chunks so many times, and returns how long that took. The product's first use
/// tries every length, and keeps the fastest.
pub fn in_best_chunks(peer: impl Fn(&mut [Chunk], u64) -> Duration + 'static) -> Product {
    let best = OnceCell::new();
    Box::new(move |inputs, outputs, iterations| {
        let len = *best.get_or_init(|| {
            let block = inputs[0].len();
            let repeats = TRIAL_BYTES / (inputs.len() * inputs[0].len());
            let trial = |&len: &usize| {
                let mut chunks = cut(inputs, outputs, len);
                let attempts = if repeats > 0 { 3 } else { 1 };
                let times = (0..attempts).map(|_| peer(&mut chunks, repeats.max(1) as u64));
                times.min()
            };
            let lengths = LENGTHS.into_iter().filter(|&len| len < block || len == usize::MAX);
            lengths.min_by_key(trial).unwrap()
        });
        peer(&mut cut(inputs, outputs, len), iterations)
    })
}

fn cut<'a>(inputs: &[&'a [u8]], outputs: &'a mut [&mut [u8]], len: usize) -> Vec<Chunk<'a>> {
    let mut chunks: Vec<_> = inputs[0].chunks(len).map(|_| Chunk::default()).collect();
    for (index, chunk) in chunks.iter_mut().enumerate() {
        chunk.inputs = inputs.iter().filter_map(|block| block.chunks(len).nth(index)).collect();
    }
    for block in outputs {
        for (chunk, part) in chunks.iter_mut().zip(block.chunks_mut(len)) {
            chunk.outputs.push(part);
        }
    }
    chunks
}
