//! Every kernel against the reference back end's arithmetic.

use std::ops::Range;

use super::schedule::TILE;
use super::sweep::SLAB_INPUTS;
use super::*;
use crate::backend::reference::multiply_add;
use crate::field::BitMatrix;
use crate::program::random::bits;
use crate::testing::{Random, not_run};

/// The widest vector, and so the span of alignments that differ.
const LINE: usize = 64;

/// Blocks in one dirty buffer, with guard bytes around each.
struct Arena {
    bytes: Vec<u8>,
    blocks: Vec<Range<usize>>,
}

impl Arena {
    /// The blocks start at random offsets in a line: each its own, or all `in_step`.
    fn new(random: &mut Random, count: usize, len: usize, in_step: bool) -> Self {
        let stride = len.next_multiple_of(LINE) + 2 * LINE;
        let shared = random.below(LINE);
        let mut offset = || if in_step { shared } else { random.below(LINE) };
        let starts = (0..count).map(|block| block * stride + LINE + offset());
        let blocks = starts.map(|start| start..start + len).collect();
        Self { bytes: random.bytes(count * stride + LINE), blocks }
    }

    /// Its bytes after a product that has its blocks as outputs.
    fn after<'a>(
        &self,
        rows: impl Iterator<Item = &'a [u8]>,
        sources: &Self,
        mode: Mode,
    ) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        for (target, row) in self.blocks.iter().zip(rows) {
            let sum = &mut bytes[target.clone()];
            if mode == Mode::Set {
                sum.fill(0);
            }
            for (source, &coefficient) in sources.blocks.iter().zip(row) {
                multiply_add(sum, coefficient, &sources.bytes[source.clone()]);
            }
        }
        bytes
    }
}

/// Checks a random product in both modes.
fn check(kernel: Kernel, inputs: usize, outputs: usize, len: usize) {
    let mut random = Random::new(((inputs as u64) << 40) + ((outputs as u64) << 20) + len as u64);
    let matrix = random.bytes(inputs * outputs);
    let rows: Vec<_> = (0..outputs).map(|row| &matrix[row * inputs..][..inputs]).collect();
    let sources = Arena::new(&mut random, inputs, len, false);
    let from: Vec<_> = sources.blocks.iter().map(|at| sources.bytes[at.clone()].as_ptr()).collect();

    for mode in [Mode::Set, Mode::Add] {
        let in_step = random.below(2) == 0;
        let mut actual = Arena::new(&mut random, outputs, len, in_step);
        let expected = actual.after(rows.iter().copied(), &sources, mode);
        let base = actual.bytes.as_mut_ptr();
        let to: Vec<_> = actual.blocks.iter().map(|at| base.wrapping_add(at.start)).collect();
        // SAFETY: an arena's blocks are disjoint and have `len` bytes.
        unsafe { kernel.multiply_raw(&rows, &from, &to, len, mode, in_step) };
        assert!(actual.bytes == expected, "{inputs} to {outputs}, {len} B, {mode:?}");
    }
}

/// Checks a random product of bits in both modes. It takes a part of a larger matrix.
fn check_bits(kernel: Kernel, input_eights: usize, output_eights: usize, len: usize) {
    let seed = ((input_eights as u64) << 40) + ((output_eights as u64) << 20) + len as u64;
    let mut random = Random::new(seed);
    let first_eight = random.below(5);
    let width = 8 * (first_eight + input_eights) + 3;
    let matrix: Vec<_> = (0..8 * output_eights + 8).map(|_| bits(&mut random, width)).collect();
    let mut packed = BitMatrix::new(width);
    for row in &matrix {
        packed.push_row(row);
    }
    let bit_kernel = BitKernel::new(kernel, &packed);
    let mut row_eights: Vec<usize> = (0..=output_eights).collect();
    random.shuffle(&mut row_eights);
    row_eights.pop();
    let rows: Vec<usize> = row_eights.iter().flat_map(|eight| 8 * eight..8 * eight + 8).collect();
    let wanted: Vec<usize> = (0..rows.len()).filter(|_| random.below(5) > 0).collect();
    let sources = Arena::new(&mut random, 8 * input_eights, len, false);
    let from: Vec<_> = sources.blocks.iter().map(|at| sources.bytes[at.clone()].as_ptr()).collect();

    for mode in [Mode::Set, Mode::Add] {
        let mut actual = Arena::new(&mut random, wanted.len(), len, false);
        let wanted_rows = wanted.iter().map(|&output| &matrix[rows[output]][8 * first_eight..]);
        let expected = actual.after(wanted_rows, &sources, mode);
        let base = actual.bytes.as_mut_ptr();
        let mut to = vec![std::ptr::null_mut(); rows.len()];
        for (&output, block) in wanted.iter().zip(&actual.blocks) {
            to[output] = base.wrapping_add(block.start);
        }
        let room = kernel.scratch_len(from.len(), len);
        let mut scratch = random.bytes(room + 2 * LINE);
        let start = scratch.as_ptr().align_offset(LINE);
        let beyond = scratch[start + room..].to_vec();
        let product = BitProduct {
            row_eights: &row_eights,
            first_eight,
            inputs: &from,
            outputs: &to,
            len,
            mode,
        };
        // SAFETY: an arena's blocks are disjoint and have `len` bytes.
        unsafe { bit_kernel.run(&product, &mut scratch[start..][..room]) };
        assert!(actual.bytes == expected, "{input_eights} to {output_eights}, {len} B, {mode:?}");
        assert_eq!(scratch[start + room..], beyond);
    }
}

fn around(boundaries: impl IntoIterator<Item = usize>) -> impl Iterator<Item = usize> {
    boundaries.into_iter().flat_map(|boundary| boundary - 1..=boundary + 1)
}

fn check_all_products(kernel: Kernel) {
    let bytes: Vec<u8> = (0..=255).collect();
    let mut products = vec![[0xA5; 256]; 256];
    let mut outputs: Vec<_> = products.iter_mut().map(|block| &mut block[..]).collect();
    kernel.multiply(&bytes, &[&bytes], &mut outputs).unwrap();
    for (&coefficient, actual) in bytes.iter().zip(products) {
        let mut expected = [0; 256];
        multiply_add(&mut expected, coefficient, &bytes);
        assert_eq!(actual, expected, "coefficient {coefficient}");
    }
}

fn check_lengths(kernel: Kernel) {
    let most = kernel.0.sweeps.len();
    for outputs in 1..=most {
        for len in (0..=LINE).chain(around((LINE..=9 * LINE).step_by(16))) {
            check(kernel, 3, outputs, len);
        }
    }
    for len in around([TILE, 2 * TILE]) {
        check(kernel, 2, most + 1, len);
        check(kernel, SLAB_INPUTS + 1, 1, len);
    }
}

fn check_shapes(kernel: Kernel) {
    for outputs in 0..=2 * kernel.0.sweeps.len() + 1 {
        for inputs in (0..=5).chain(around([SLAB_INPUTS, 2 * SLAB_INPUTS])) {
            check(kernel, inputs, outputs, 5 * LINE + 3);
        }
    }
    check(kernel, 3001, 3, LINE + 1);
    check(kernel, 3, 3001, LINE + 1);
}

fn check_products_of_bits(kernel: Kernel) {
    for output_eights in 0..=9 {
        for input_eights in [0, 1, 2, 3, 4, 17] {
            check_bits(kernel, input_eights, output_eights, LINE + 1);
        }
    }
    for len in 0..=3 * LINE + 1 {
        check_bits(kernel, 3, 4, len);
    }
}

fn check_kernel(name: &str) {
    assert!(NAMES.contains(&name));
    match Kernel::named(name) {
        Ok(kernel) => {
            check_all_products(kernel);
            check_lengths(kernel);
            check_shapes(kernel);
            check_products_of_bits(kernel);
        }
        Err(_) => not_run(&format!("the {name} kernel, which this CPU lacks")),
    }
}

macro_rules! kernel_tests {
    ($($test:ident: $name:literal,)*) => {
        $(#[test]
        fn $test() {
            check_kernel($name);
        })*

        #[test]
        fn every_kernel_is_named_and_tested() {
            assert_eq!([$($name),*], NAMES);
            assert!(BUILT.iter().all(|routines| NAMES.contains(&routines.name)));
        }
    };
}

kernel_tests! {
    avx512_gfni_equals_the_reference: "avx512-gfni",
    avx2_gfni_equals_the_reference: "avx2-gfni",
    avx512_equals_the_reference: "avx512",
    avx2_equals_the_reference: "avx2",
    ssse3_equals_the_reference: "ssse3",
    neon_equals_the_reference: "neon",
    portable_equals_the_reference: "portable",
}

#[test]
fn kernels_are_listed_best_first() {
    let available = Kernel::available();
    let by_name: Vec<_> = NAMES.iter().filter_map(|name| Kernel::named(name).ok()).collect();
    assert_eq!(available, by_name);
    assert_eq!(available[0], Kernel::best());
    assert_eq!(available.last().unwrap().name(), "portable");
}

#[test]
fn an_unknown_name_differs_from_a_missing_feature() {
    let unknown = Kernel::named("mmx\x1b").unwrap_err();
    assert!(matches!(unknown, Error::Invalid { .. }));
    assert!(unknown.to_string().starts_with(r#"no kernel is named "mmx\u{1b}""#), "{unknown}");

    let foreign = if cfg!(target_arch = "aarch64") { "avx2" } else { "neon" };
    let missing = Kernel::named(foreign).unwrap_err();
    assert!(matches!(missing, Error::Backend { .. }));
    assert!(missing.to_string().contains(&format!("cannot run the {foreign} kernel")), "{missing}");

    let usable: Vec<_> = Kernel::available().into_iter().map(Kernel::name).collect();
    for error in [unknown, missing] {
        assert!(error.to_string().ends_with(&format!(": {}", usable.join(", "))), "{error}");
    }
}

#[test]
fn multiply_sets_its_outputs_across_batches() {
    let mut random = Random::new(0);
    for inputs in around([1, BATCH_INPUTS, 2 * BATCH_INPUTS]) {
        for outputs in around([1, BATCH_OUTPUTS, 2 * BATCH_OUTPUTS]) {
            let len = 1 + random.below(100);
            let [matrix, sources, mut actual] =
                [inputs * outputs, inputs * len, outputs * len].map(|len| random.bytes(len));
            let sources: Vec<_> = sources.chunks(len).collect();
            let mut expected = vec![0; actual.len()];
            for (row, sum) in expected.chunks_mut(len).enumerate() {
                for (&coefficient, source) in matrix[row * inputs..].iter().zip(&sources) {
                    multiply_add(sum, coefficient, source);
                }
            }
            let mut targets: Vec<_> = actual.chunks_mut(len).collect();
            Kernel::best().multiply(&matrix, &sources, &mut targets).unwrap();
            assert!(actual == expected, "{inputs} to {outputs}");
        }
    }
}

#[test]
fn multiply_handles_blocks_larger_than_the_cache() {
    let inputs = 32;
    let len = (2 << 20) + 1;
    let mut random = Random::new(1);
    let [matrix, bytes, mut actual] = [inputs, len + inputs, len].map(|len| random.bytes(len));
    let sources: Vec<_> = bytes.windows(len).take(inputs).collect();
    let mut expected = vec![0; len];
    for (&coefficient, source) in matrix.iter().zip(&sources) {
        multiply_add(&mut expected, coefficient, source);
    }
    Kernel::best().multiply(&matrix, &sources, &mut [&mut actual]).unwrap();
    assert!(actual == expected);
}

#[test]
fn multiply_refuses_mismatched_sizes() {
    let refuses = |matrix: &[u8], inputs: &[&[u8]], lens: [usize; 2], cause: &str| {
        let [mut first, mut second] = lens.map(|len| vec![7; len]);
        let result = Kernel::best().multiply(matrix, inputs, &mut [&mut first, &mut second]);
        assert!(matches!(result, Err(Error::Invalid { reason, .. }) if reason.contains(cause)));
        assert!(first.iter().chain(&second).all(|&byte| byte == 7));
    };
    refuses(&[1], &[&[0; 4]], [4, 4], "2 row(s) of 1");
    refuses(&[1; 3], &[&[0; 4]], [4, 4], "2 row(s) of 1");
    refuses(&[1], &[], [4, 4], "2 row(s) of 0");
    refuses(&[1; 4], &[&[0; 4], &[0; 3]], [4, 4], "4 and 3 bytes");
    refuses(&[1; 2], &[&[0; 4]], [4, 5], "4 and 5 bytes");
    refuses(&[], &[], [4, 3], "4 and 3 bytes");
}

#[test]
#[should_panic = "rows.len() == outputs.len()"]
fn a_short_row_is_never_read_past() {
    let input = [0u8];
    let mut output = [0u8];
    let from = [input.as_ptr(); 2];
    let to = [output.as_mut_ptr()];
    // SAFETY: the blocks are distinct and have one byte.
    unsafe { Kernel::best().multiply_raw(&[&[1]], &from, &to, 1, Mode::Set, false) };
}
