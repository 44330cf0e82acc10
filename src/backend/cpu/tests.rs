//! Programs on every kernel and by every strategy, against the reference back end.

use super::*;
use crate::backend::memory::run_on_random_bytes;
use crate::backend::reference::Reference;
use crate::program::random;
use crate::testing::Random;

/// Takes a strategy whatever it costs, on threads of its own.
struct Forced {
    cpu: Cpu,
    strategy: Strategy,
}

impl Backend for Forced {
    fn describe(&self) -> String {
        format!("{} with {:?}", self.cpu.describe(), self.strategy)
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        self.cpu.run_with(self.strategy, &Shape::of(self.cpu.kernel, program, job), program, job)
    }
}

fn check(program: &Program, random: &mut Random, most_len: usize, seed: u64) {
    let len = random.below(most_len);
    let block_len = 1 + random.below(most_len);
    let copied = 1 + random.below(program.slots() + 1);
    let strategy = Strategy {
        threads: 3,
        leaders: 1 + random.below(3),
        copied,
        lent: copied + random.below(program.slots() + 1),
        turned_from: Some(1 + random.below(3)),
        slot_tasks: if program.lanes().is_empty() { 1 + random.below(3) } else { 1 },
    };
    let expected = run_on_random_bytes(&Reference, program, len, block_len).unwrap();
    for kernel in Kernel::available() {
        let forced = Forced { cpu: Cpu::new(kernel, Threads::Fresh(3)), strategy };
        for backend in [&Cpu::new(kernel, Threads::Ambient) as &dyn Backend, &forced] {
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

#[test]
fn threads_that_share_a_stripe_equal_the_reference() {
    // These are large enough for several tiles, slices of columns and reading tasks.
    for (seed, (rounds, users)) in (0..).zip([(3, 8), (24, 1)]) {
        let program = random::rounds_of_bits(&mut Random::new(seed), (600, 3), rounds, users);
        let expected = run_on_random_bytes(&Reference, &program, 1500, 1400).unwrap();
        for turned_from in [None, Some(8)] {
            let strategy = Strategy {
                threads: 6,
                leaders: 1,
                copied: 600,
                lent: 600,
                turned_from,
                slot_tasks: 1,
            };
            let forced = Forced { cpu: Cpu::new(Kernel::best(), Threads::Fresh(6)), strategy };
            assert!(run_on_random_bytes(&forced, &program, 1500, 1400).unwrap() == expected);
        }
    }
}
