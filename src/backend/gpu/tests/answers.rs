//! The GPU's bytes equal the CPU's and the reference's.

use super::*;
use crate::backend::memory::MemoryJob;

#[test]
fn random_programs_equal_the_cpu_and_the_reference() {
    let Some(mut gpu) = shared() else { return };
    for seed in 0..90 {
        let mut random = Random::new(seed);
        let program = random::program(&mut random, [3, 12, 45][seed as usize % 3]);
        let (len, block_len) = (random.below(500), 1 + random.below(300));
        let expected = run_on_random_bytes(&Reference, &program, len, block_len).unwrap();
        assert!(run_on_random_bytes(&cpu(), &program, len, block_len).unwrap() == expected);
        for method in Method::ALL {
            gpu.context.method = method;
            let actual = run_on_random_bytes(&gpu, &program, len, block_len).unwrap();
            assert!(actual == expected, "seed {seed} by {method:?}");
        }
    }
}

/// Long enough for tables, and with more inputs than a workgroup holds tables for.
#[test]
fn random_programs_with_long_blocks_equal_the_cpu() {
    let Some(mut gpu) = shared() else { return };
    for seed in 0..16 {
        let mut random = Random::new(seed);
        let program = random::program(&mut random, [8, 20, 8, 70][seed as usize % 4]);
        let (len, block_len) = (3300 + random.below(5000), 200 + random.below(4000));
        for method in Method::ALL {
            gpu.context.method = method;
            assert_equals_cpu(&gpu, &program, len, block_len);
        }
    }
}

#[test]
fn every_coefficient_multiplies_every_byte() {
    let Some(mut gpu) = shared() else { return };
    let elements: Vec<u8> = (0..=255).collect();
    // With a period of 257, each element comes to each byte of a vector.
    let input: Vec<u8> = (0..16 << 10).map(|at| (at % 257) as u8).collect();
    let (program, slots, len) = (probe::program(&elements, 1), [&input[..]], input.len());
    for method in Method::ALL {
        gpu.context.method = method;
        let results = MemoryJob::new(&program, &[], &slots, len, len).run(&gpu).unwrap();
        for (&factor, products) in elements.iter().zip(results.output) {
            assert!(products == crate::field::scaled(factor, &input), "{factor} by {method:?}");
        }
    }
}

#[test]
fn lengths_around_a_word_and_a_vector_and_zero() {
    let Some(gpu) = shared() else { return };
    let program = trials::every_shader();
    for len in (0..=5).chain(15..=17).chain([63, 64, 65, 4095, 4097]) {
        assert_equals_cpu(&gpu, &program, len, len.max(1));
        assert_equals_cpu(&gpu, &program, len, 64);
    }
}

#[test]
fn a_program_with_nothing_to_do_still_finishes_its_stripes_in_order() {
    let Some(gpu) = shared() else { return };
    let record = Recorder::new(0..1500, 10).run(&gpu, &Builder::new(0, 0, 0).finish(0, 0));
    assert!(record.finished.iter().map(|&(index, _)| index).eq(0..1500));
}

#[test]
fn jobs_run_side_by_side() {
    let Some(mut gpu) = shared() else { return };
    gpu.context.limits = cramped(gpu.context.limits, 64 << 10);
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (gpu, program) = (&gpu, random::program(&mut Random::new(seed), 10));
            scope.spawn(move || assert_equals_cpu(gpu, &program, 20_000, 256));
        }
    });
}

#[test]
fn the_known_answer_test_runs_every_shader() {
    let sets = plan::Plan::new(&trials::every_shader()).sets;
    let shaders: std::collections::BTreeSet<_> =
        sets.iter().map(|set| (set.step as u8, set.tile)).collect();
    assert_eq!(shaders.len(), 9);

    let Some(mut gpu) = shared() else { return };
    for method in Method::ALL {
        gpu.context.method = method;
        trials::known_answer_test(&gpu, &gpu.adapter).unwrap();
    }
}

#[test]
fn a_device_that_computes_wrongly_is_refused() {
    let Some(gpu) = private() else { return };
    gpu.context.shaders.sabotage(&gpu.context.device, "0x1d1d1d1du", "0x1b1b1b1bu");
    let message = trials::known_answer_test(&gpu, &gpu.adapter).unwrap_err().to_string();
    assert!(message.contains("wrong answer"), "{message}");
}

#[test]
fn a_software_adapter_is_not_even_tried_for_an_automatic_choice() {
    let Some((adapter, handle)) = find_adapter() else { return };
    let chosen = |software| {
        let found = (Adapter { software, ..adapter.clone() }, handle.clone());
        Gpu::if_it_wins(found, &cpu(), |_, _| Ok(true)).is_some()
    };
    assert!(!chosen(true));
    assert!(chosen(false));
}

/// The reference, after a pause or with another program.
struct Contender(std::time::Duration, Option<Program>);

impl Backend for Contender {
    fn describe(&self) -> String {
        "contender".to_owned()
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        std::thread::sleep(self.0);
        Reference.run(self.1.as_ref().unwrap_or(program), job)
    }
}

#[test]
fn only_a_faster_and_right_challenger_wins_the_race() {
    let slow = Contender(std::time::Duration::from_millis(200), None);
    let wrong = Contender(Default::default(), Some(probe::program(&[1; 256], 32)));
    assert!(trials::is_faster(&Reference, &slow, 64).unwrap());
    assert!(!trials::is_faster(&slow, &Reference, 64).unwrap());
    assert!(!trials::is_faster(&wrong, &slow, 64).unwrap());
}
