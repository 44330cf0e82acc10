//! The GPU's bytes equal the CPU's and the reference's.

use super::*;
use crate::backend::memory::MemoryJob;

#[test]
fn random_programs_equal_the_cpu_and_the_reference() {
    let Some(mut gpu) = shared() else { return };
    for seed in 0..90 {
        let mut random = Random::new(seed);
        let program = random::program(&mut random, [3, 12, 45][seed as usize % 3]);
        let len = random.below(500);
        let block_len = 1 + random.below(300);
        let expected = run_on_random_bytes(&Reference, &program, len, block_len).unwrap();
        assert!(run_on_random_bytes(&cpu(), &program, len, block_len).unwrap() == expected);
        for method in Method::ALL {
            gpu.context.methods = Methods::all(method);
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
        let len = 3300 + random.below(5000);
        let block_len = 200 + random.below(4000);
        for method in Method::ALL {
            gpu.context.methods = Methods::all(method);
            assert_equals_cpu(&gpu, &program, len, block_len);
        }
    }
}

/// Around a word of bits, a team of tasks and a task's eight rows, with groups that start mid-word.
#[test]
fn folds_by_xor_equal_the_reference() {
    let Some(mut gpu) = shared() else { return };
    let roomy = gpu.context.limits;
    // The slots, the rounds, and the users of each. One user's rows are keys.
    let shapes = [
        (31, 16, 8),
        (33, 33, 3),
        (64, 1, 8),
        (100, 50, 8),
        (70, 9, 11),
        (45, 130, 1),
        (1100, 16, 2),
    ];
    for (seed, (slots, rounds, users)) in (0..).zip(shapes) {
        let program = random::rounds_of_bits(&mut Random::new(seed), (slots, 2), rounds, users);
        let expected = run_on_random_bytes(&Reference, &program, 170, 150).unwrap();
        for limits in [roomy, Limits { group: 7000, ..cramped(roomy, 32 << 10) }] {
            for method in Method::ALL {
                gpu.context.limits = limits;
                gpu.context.methods = Methods::all(method);
                let actual = run_on_random_bytes(&gpu, &program, 170, 150).unwrap();
                assert!(actual == expected, "{rounds} rounds of {slots} slots by {method:?}");
            }
        }
    }
}

#[test]
fn every_coefficient_multiplies_every_byte() {
    let Some(mut gpu) = shared() else { return };
    let elements: Vec<u8> = (0..=255).collect();
    // With a period of 257, each element comes to each byte of a vector.
    let input: Vec<u8> = (0..16 << 10).map(|at| (at % 257) as u8).collect();
    let program = probe::program(&elements, 1);
    let slots = [&input[..]];
    let len = input.len();
    for method in Method::ALL {
        gpu.context.methods = Methods::all(method);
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
            let gpu = &gpu;
            let program = random::program(&mut Random::new(seed), 10);
            scope.spawn(move || assert_equals_cpu(gpu, &program, 20_000, 256));
        }
    });
}

#[test]
fn the_known_answer_test_runs_every_shader() {
    let shaders = |method| {
        let sets = plan::Plan::new(&trials::every_shader(), Methods::all(method)).sets;
        sets.iter().map(|set| set.shader).collect::<std::collections::BTreeSet<_>>().len()
    };
    // Three steps by three tiles, and XOR by masks, which stays in use beside XOR by tables.
    assert_eq!(Method::ALL.map(shaders), [10, 11]);

    let Some(mut gpu) = shared() else { return };
    for method in Method::ALL {
        gpu.context.methods = Methods::all(method);
        trials::known_answer_test(&gpu, &gpu.adapter).unwrap();
    }
}

#[test]
fn a_device_that_computes_wrongly_is_refused() {
    let Some(mut gpu) = private() else { return };
    sabotage(&mut gpu, |device, source| shaders::parse(device, source.replace("0x1d", "0x1b")));
    let message = trials::known_answer_test(&gpu, &gpu.adapter).unwrap_err().to_string();
    assert!(message.contains("wrong answer"), "{message}");
}

#[test]
fn a_software_adapter_is_not_even_tried_for_an_automatic_choice() {
    let Some((adapter, handle)) = find_adapter() else { return };
    let chosen = |software| {
        let found = (Adapter { software, ..adapter.clone() }, handle.clone());
        Gpu::measured_if_hardware(found, &cpu(), 64).unwrap().is_some()
    };
    assert!(!chosen(true));
    assert!(chosen(false));
}
