//! Programs on every kernel and by every strategy, against the reference back end.

use super::*;
use crate::backend::memory::run_on_random_bytes;
use crate::backend::reference::Reference;
use crate::program::random;
use crate::testing::Random;

/// Goes by XOR wherever a term has a recipe, whatever it costs.
struct AlwaysXor {
    cpu: Cpu,
    group: usize,
    width: usize,
}

impl Backend for AlwaysXor {
    fn describe(&self) -> String {
        format!("{} by XOR", self.cpu.describe())
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        let shape = Shape::of(program, job.stripes(), job.block_len());
        let mut xor = shape.xor(self.group);
        if let Some(xor) = &mut xor {
            xor.width = self.width;
        }
        self.cpu.run_with(Strategy { workers: 2, group: self.group, xor }, &shape, program, job)
    }
}

fn check(program: &Program, random: &mut Random, most_len: usize, seed: u64) {
    let len = random.below(most_len);
    let block_len = 1 + random.below(300);
    let group = 1 + random.below(program.slots() + 1);
    let width = 1 + random.below(300);
    let expected = run_on_random_bytes(&Reference, program, len, block_len).unwrap();
    for kernel in Kernel::available() {
        let cpu = Cpu { kernel, threads: Threads::Ambient };
        for backend in [&cpu.clone() as &dyn Backend, &AlwaysXor { cpu, group, width }] {
            let actual = run_on_random_bytes(backend, program, len, block_len).unwrap();
            assert!(actual == expected, "seed {seed} on {}", backend.describe());
        }
    }
}

#[test]
fn random_programs_equal_the_reference_on_every_kernel() {
    for seed in 0..150 {
        let mut random = Random::new(seed);
        let program = random::program(&mut random, [3, 12, 45][seed as usize % 3]);
        check(&program, &mut random, 500, seed);
    }
}

#[test]
fn many_rounds_and_many_keys_equal_the_reference_on_every_kernel() {
    for (seed, (rounds, users)) in (0..).zip([(1, 8), (3, 4), (20, 8), (1, 1), (20, 1), (200, 1)]) {
        let mut random = Random::new(seed);
        let program = random::rounds_of_bits(&mut random, (150, 3), rounds, users);
        check(&program, &mut random, 300, seed);
    }
}
