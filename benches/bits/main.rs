//! The product of bits on one thread, on every kernel, beside M4RI on the same bits.
//!
//! The contenders take turns, and a ratio is the median over the turns.

#![allow(unsafe_code, reason = "the kernel takes raw block pointers")]

// The kernels' product of bits is private to the library, so it is compiled into the benchmark.
#[allow(dead_code, unused_imports, clippy::explicit_write)]
#[path = "../../src"]
mod library {
    pub mod advice;
    pub mod backend;
    pub mod error;
    pub mod field;
    pub mod program;
    pub mod sync;
    pub mod testing;
}
mod m4ri;
#[path = "../common/median.rs"]
mod median;

use std::time::Instant;

use median::median;

use self::backend::cpu::Buffer;
use self::backend::cpu::kernel::{BitKernel, BitProduct, Kernel, Mode, tile_width};
use self::field::BitMatrix;
use self::library::error::{Error, Result};
use self::library::{advice, backend, field, program, sync, testing};
use self::m4ri::{Matrix, Method};
use self::testing::Random;

/// Slots and rows of bits: 4 and 64 rounds of eight users, and some hundreds of keys.
const SHAPES: [(usize, usize); 4] = [(256, 32), (1024, 32), (1024, 512), (640, 288)];
/// The block of a delivery with K' = 8 and t = 2.
const BLOCK_LEN: usize = 4032;
const TURNS: usize = 9;
/// The least that a contender does in a turn, in bytes of input times rows.
const TURN_WORK: usize = 1 << 30;

fn main() {
    let kernels = Kernel::available();
    let names: Vec<&str> = kernels.iter().map(|kernel| kernel.name()).collect();
    println!("GB/s of input for each eight rows, and in brackets the ratio to M4RI.\n");
    println!("| slots | rows | M4RI | {} |", names.join(" | "));
    println!("{}|", "|--:".repeat(3 + names.len()));
    for (slots, rows) in SHAPES {
        println!("| {slots} | {rows} | {} |", measure(&kernels, slots, rows).join(" | "));
    }
}

/// The cells of one line of the table.
fn measure(kernels: &[Kernel], slots: usize, rows: usize) -> Vec<String> {
    let mut random = Random::new(0);
    let bits: Vec<u8> = random.bytes(rows * slots).iter().map(|byte| byte & 1).collect();
    let mut matrix = BitMatrix::new(slots);
    for row in bits.chunks(slots) {
        matrix.push_row(row);
    }
    let mut inputs = Buffer::new(slots * BLOCK_LEN, false);
    inputs.bytes(slots * BLOCK_LEN).copy_from_slice(&random.bytes(slots * BLOCK_LEN));
    let inputs: Vec<&[u8]> = inputs.as_bytes().chunks(BLOCK_LEN).collect();
    let mut outputs = Buffer::new(rows * BLOCK_LEN, false);
    let outputs = outputs.bytes(rows * BLOCK_LEN);

    let repeats = TURN_WORK.div_ceil(slots * rows * BLOCK_LEN);
    let speed = |work: &mut dyn FnMut()| {
        let start = Instant::now();
        for _ in 0..repeats {
            work();
        }
        (repeats * slots * BLOCK_LEN * rows / 8) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    let factors = [Matrix::from_bits(rows, bits.iter().copied()), Matrix::from_blocks(&inputs)];
    let mut product = Matrix::from_bits(rows, std::iter::repeat_n(0, rows * BLOCK_LEN * 8));
    let mut peer_speed =
        |method| speed(&mut || product.set_to_product(&factors[0], &factors[1], method));
    let methods =
        [0, 2, 3, 4, 5, 6, 7, 8].map(Method::FourRussians).into_iter().chain([Method::Strassen]);
    let tried = methods.map(|method| (method, peer_speed(method).max(peer_speed(method))));
    let (best, _) = tried.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap();

    let ours: Vec<BitKernel> = kernels.iter().map(|&it| BitKernel::new(it, &matrix)).collect();
    let width = tile_width(slots, BLOCK_LEN);
    let scratch_len = kernels.iter().map(|kernel| kernel.scratch_len(slots, width)).max().unwrap();
    let mut scratch = Buffer::new(scratch_len, false);
    let scratch = scratch.bytes(scratch_len);
    let mut peer = Vec::new();
    let mut speeds = vec![Vec::new(); ours.len()];
    for _ in 0..TURNS {
        peer.push(peer_speed(best));
        for (kernel, speeds) in ours.iter().zip(&mut speeds) {
            speeds.push(speed(&mut || multiply(kernel, &inputs, outputs, scratch)));
        }
    }

    let mut cells = vec![format!("{:.1}", median(peer.clone()))];
    for (kernel, speeds) in ours.iter().zip(speeds) {
        outputs.fill(0xA5);
        multiply(kernel, &inputs, outputs, scratch);
        let blocks: Vec<&[u8]> = outputs.chunks(BLOCK_LEN).collect();
        assert!(Matrix::from_blocks(&blocks).equals(&product), "the products differ");
        let ratio = median(speeds.iter().zip(&peer).map(|(ours, peer)| ours / peer).collect());
        cells.push(format!("{:.1} ({ratio:.2})", median(speeds)));
    }
    cells
}

/// A tile at a time, as the engine does it.
fn multiply(kernel: &BitKernel, inputs: &[&[u8]], outputs: &mut [u8], scratch: &mut [u8]) {
    let row_eights: Vec<usize> = (0..outputs.len() / BLOCK_LEN / 8).collect();
    let width = tile_width(inputs.len(), BLOCK_LEN);
    for start in (0..BLOCK_LEN).step_by(width) {
        let from: Vec<_> = inputs.iter().map(|block| block[start..].as_ptr()).collect();
        let to: Vec<_> = outputs.chunks_mut(BLOCK_LEN).map(|it| it[start..].as_mut_ptr()).collect();
        let product = BitProduct {
            row_eights: &row_eights,
            first_eight: 0,
            inputs: &from,
            outputs: &to,
            len: width.min(BLOCK_LEN - start),
            mode: Mode::Set,
        };
        // SAFETY: the blocks are distinct, and each has those bytes from `start` on.
        unsafe { kernel.run(&product, scratch) };
    }
}
