//! Whole cycles on programs alone, with no files or formats.

use std::cell::RefCell;

use reed_solomon_erasure::galois_8::ReedSolomon;

use super::*;
use crate::backend::memory::{MemoryJob, Results};
use crate::backend::reference::{Reference, multiply_add};
use crate::field::subsets::Subsets;
use crate::program::Program;
use crate::program::random::bits;
use crate::testing::{Random, not_run, runs_haswell_code};

const BLOCK: usize = 4;

fn run(program: &Program, loaded: &[Vec<u8>], slots: &[Vec<u8>]) -> Results {
    let loaded: Vec<&[u8]> = loaded.iter().map(Vec::as_slice).collect();
    let slots: Vec<&[u8]> = slots.iter().map(Vec::as_slice).collect();
    assert_eq!(loaded.len(), program.loaded_blocks());
    MemoryJob::new(program, &loaded, &slots, BLOCK, BLOCK).run(&Reference).unwrap()
}

/// The record that `steps` make from the library, of which `folded` blocks are in the workspace.
fn record(
    size: &Dimensions,
    library: &[Vec<u8>],
    folded: usize,
    steps: impl FnOnce(&mut Builder, Block),
) -> Vec<Vec<u8>> {
    let mut builder = Builder::new(size.slots(), size.subfiles, 0);
    let first = builder.allocate(folded);
    steps(&mut builder, first);
    let program = builder.finish(first, folded);
    assert!(program.work_blocks() as u64 <= size.work_blocks());
    let Results { lanes, output } = run(&program, &[], library);
    [lanes, output].concat()
}

fn random_library(size: &Dimensions, random: &mut Random) -> Vec<Vec<u8>> {
    (0..size.slots() * size.subfiles).map(|_| random.bytes(BLOCK)).collect()
}

fn random_demand(system: &System, random: &mut Random) -> Vec<u8> {
    let mut demand = random.bytes(system.slots as usize);
    match system.demands {
        Demands::Any => {}
        Demands::Binary => demand.iter_mut().for_each(|digit| *digit &= 1),
        Demands::Files => demand.fill(0),
    }
    if demand.iter().all(|&digit| digit == 0) {
        demand[random.below(system.slots as usize)] = 1;
    }
    demand
}

/// Serves `users` in one round, and checks every record's size and every user's result.
fn serve(size: &Dimensions, users: &[u32], random: &mut Random) {
    let code = code(size);
    let library = random_library(size, random);
    let masking = Masking::new(size.system, None, [*size].into_iter());
    let demands: Vec<_> = users.iter().map(|_| random_demand(&size.system, random)).collect();
    let random = RefCell::new(random);
    let fill = |bytes: &mut [u8]| {
        bytes.copy_from_slice(&random.borrow_mut().bytes(bytes.len()));
        Ok(())
    };
    let secrets: Vec<_> = users.iter().map(|_| masking.draw(fill).unwrap()).collect();
    let query = |i: usize| masking.query(users[i], [0; 16], &secrets[i], &demands[i]);
    let queries: Vec<_> = (0..users.len()).map(query).collect();

    let round = code.round(&queries.iter().collect::<Vec<_>>());
    let sent = size.round_record(round.rank()) as usize;
    let folded = if size.holder() == Holder::Broadcast { 0 } else { sent };
    let messages = record(size, &library, folded, |b, first| code.deliver(b, first, &round));
    assert_eq!(messages.len(), sent);
    assert!(sent as u64 <= size.full_round_record());

    for ((&user, secret), demand) in users.iter().zip(&secrets).zip(&demands) {
        let cache = record(size, &library, 0, |builder, _| code.place_cache(builder, user));
        let key = record(size, &library, size.key_blocks, |builder, first| {
            code.place_key(builder, first, user, secret);
        });
        assert_eq!(
            (cache.len() as u64, key.len() as u64),
            (size.cache_record(), size.key_record())
        );

        let mut builder =
            Builder::new(size.slots(), size.streamed_blocks(), size.loaded_blocks(round.rank()));
        let at = DecodeBlocks { loaded: 0, output: builder.allocate(size.subfiles) };
        code.decode(&mut builder, at, &round, user, secret, demand);
        let program = builder.finish(at.output, size.subfiles);
        assert!(program.work_blocks() as u64 <= size.work_blocks());
        let decoded = match size.holder() {
            Holder::Cache => run(&program, &[messages.clone(), key].concat(), &cache),
            Holder::Key => run(&program, &messages, &key),
            Holder::Broadcast => run(&program, &[], &messages),
        };
        let mut expected = vec![0; size.subfiles * BLOCK];
        for (&weight, slot) in demand.iter().zip(library.chunks(size.subfiles)) {
            multiply_add(&mut expected, weight, &slot.concat());
        }
        assert!(decoded.output.concat() == expected, "user {user} of {users:?} in {size:?}");
    }
}

fn system(users: u32, active: u32, slots: u32) -> System {
    System { users, active, slots, demands: Demands::Any, private: true }
}

#[test]
fn every_active_set_of_6_3_3_decodes_at_every_t() {
    let mut random = Random::new(633);
    let mut points = 0;
    for &scheme in Scheme::ALL {
        for size in Dimensions::runnable(system(6, 3, 3), scheme) {
            points += 1;
            for count in 1..=3 {
                Subsets::new(6, count).for_each(|_, set| {
                    let users: Vec<u32> = set.iter().map(|&user| user as u32 + 1).collect();
                    serve(&size, &users, &mut random);
                });
            }
        }
    }
    assert_eq!(points, 4 + 4 + 1 + 7 + 2);
}

#[test]
fn random_systems_decode() {
    let mut random = Random::new(7);
    let mut served = vec![0; Scheme::ALL.len()];
    for case in 0..1500 {
        let users = 1 + random.below(9) as u32;
        let system = System {
            demands: Demands::ALL[random.below(3)],
            private: random.below(4) > 0,
            ..system(users, 1 + random.below(users as usize) as u32, 1 + random.below(5) as u32)
        };
        let scheme = case % Scheme::ALL.len();
        let points = Dimensions::runnable(system, Scheme::ALL[scheme]);
        let points: Vec<_> = points.filter(|size| size.work_blocks() < 3_000).collect();
        if points.is_empty() {
            continue;
        }
        let mut asking: Vec<u32> = (1..=users).collect();
        random.shuffle(&mut asking);
        asking.truncate(if case % 4 == 0 {
            1 + random.below(system.active as usize)
        } else {
            system.active as usize
        });
        asking.sort_unstable();
        serve(&points[random.below(points.len())], &asking, &mut random);
        served[scheme] += 1;
    }
    assert!(served.iter().all(|&count| count > 80), "{served:?}");
}

#[test]
fn virtual_users_decode_any_combination_of_two_slots() {
    let size = Dimensions::new(system(2, 2, 2), Scheme::VirtualUsers, 1).unwrap();
    assert_eq!(size.subfiles, 2 * 257);
    serve(&size, &[1, 2], &mut Random::new(2));
}

/// Rounds of 4 users with pads of bits, except that the first user of `older` rounds has one of bytes.
fn delivery(size: &Dimensions, rounds: usize, older: usize, recipes: bool) -> Program {
    let code = code(size);
    let mut random = Random::new(5);
    let mut builder = Builder::new(size.slots(), size.subfiles, 0);
    let record = size.round_record(4) as usize;
    let first = builder.allocate(rounds * record);
    for index in 0..rounds {
        let query = |user| {
            let vector = match (user, index < older) {
                (1, true) => random.bytes(size.slots()),
                _ => bits(&mut random, size.slots()),
            };
            Query { user, ticket: [0; 16], vector, shift: 0, form: QueryForm::default() }
        };
        let queries: Vec<Query> = (1..=4).map(query).collect();
        let mut round = code.round(&queries.iter().collect::<Vec<_>>());
        round.mixed_from.take_if(|_| !recipes);
        code.deliver(&mut builder, first + (index * record) as Block, &round);
    }
    builder.finish(first, rounds * record)
}

#[test]
fn rounds_of_bits_get_recipes_and_send_the_same_bytes() {
    let system = System { demands: Demands::Files, ..system(4, 4, 70) };
    let size = Dimensions::new(system, Scheme::Wedge, 2).unwrap();
    let library = random_library(&size, &mut Random::new(6));
    for older in [0, 2, 5] {
        let [mixed, general] = [true, false].map(|recipes| delivery(&size, 5, older, recipes));
        assert_eq!(mixed.bit_work().terms, (5 - older) * 4 * 3);
        assert_eq!(run(&mixed, &[], &library), run(&general, &[], &library));
    }
    for scheme in [Scheme::Mds, Scheme::PrivacyKeys] {
        let work = delivery(&Dimensions::new(system, scheme, 2).unwrap(), 5, 0, true).bit_work();
        assert!(work.terms > 0 && work.sums == 0, "{scheme}");
    }
}

/// A pad of bits is often zero in a small library, and then the query is the demand.
#[test]
fn the_steps_of_keys_and_decoders_depend_on_neither_pad_nor_demand() {
    let system = System { demands: Demands::Binary, ..system(4, 2, 2) };
    let query = Query {
        user: 2,
        ticket: [0; 16],
        vector: vec![1, 1],
        shift: 0,
        form: QueryForm::default(),
    };
    for scheme in [Scheme::Wedge, Scheme::Mds, Scheme::PrivacyKeys] {
        for size in Dimensions::runnable(system, scheme) {
            let code = code(&size);
            let round = code.round(&[&query]);
            let steps = [[0, 1], [1, 0], [1, 1]].map(|demand: [u8; 2]| {
                let pad = demand.map(|bit| bit ^ 1).to_vec().into();
                let secret = Secret { pad, ..Secret::default() };
                let loaded = size.loaded_blocks(round.rank());
                let mut decoder = Builder::new(2, size.streamed_blocks(), loaded);
                let at = DecodeBlocks { loaded: 0, output: decoder.allocate(size.subfiles) };
                code.decode(&mut decoder, at, &round, 2, &secret, &demand);
                let mut key = Builder::new(2, size.subfiles, 0);
                let first = key.allocate(size.key_blocks);
                code.place_key(&mut key, first, 2, &secret);
                [decoder.finish(at.output, size.subfiles), key.finish(first, size.key_blocks)]
                    .map(|program| (program.cost(), program.bit_work()))
            });
            assert!(steps.iter().all(|other| *other == steps[0]), "{size:?}");
        }
    }
}

#[test]
fn a_pad_of_bits_masks_no_other_demand() {
    for (demands, demand) in
        [(Demands::Binary, [1, 2]), (Demands::Files, [0, 2]), (Demands::Files, [1, 1])]
    {
        let system = System { demands, ..system(2, 2, 2) };
        let size = Dimensions::new(system, Scheme::Wedge, 1).unwrap();
        let masking = Masking::new(system, None, [size].into_iter());
        let secret = masking.draw(|_| Ok(())).unwrap();
        assert!(std::panic::catch_unwind(|| masking.query(1, [0; 16], &secret, &demand)).is_err());
    }
}

#[test]
fn the_widest_wedge_decodes() {
    let users: Vec<u32> = (45..=300).collect();
    let size = Dimensions::new(system(300, 256, 2), Scheme::Wedge, 255).unwrap();
    assert!(code(&size).seating().admits(&users));
    serve(&size, &users[200..], &mut Random::new(3));
}

#[test]
fn mds_caches_hold_reed_solomon_erasures_coded_subfiles() {
    if !runs_haswell_code() {
        return not_run("reed-solomon-erasure's encoder, which is built for Haswell");
    }
    for (users, active, t) in [(6, 3, 1), (6, 3, 2), (10, 5, 5), (23, 8, 2), (256, 12, 1)] {
        let size = Dimensions::new(system(users, active, 1), Scheme::Mds, t).unwrap();
        let subsets = Subsets::new(users as usize, t as usize);
        let library = random_library(&size, &mut Random::new(4));
        let mut coded = library.clone();
        coded.resize(subsets.count(), vec![0; BLOCK]);
        let encoder = ReedSolomon::new(size.subfiles, coded.len() - size.subfiles).unwrap();
        encoder.encode(&mut coded).unwrap();

        let code = code(&size);
        for user in 0..users {
            let mut expected = Vec::new();
            subsets.for_each(|rank, set| {
                expected.extend(set.contains(&(user as usize)).then(|| coded[rank].clone()));
            });
            assert_eq!(record(&size, &library, 0, |b, _| code.place_cache(b, user + 1)), expected);
        }
    }
}

#[test]
fn a_refusal_names_a_setting_that_works() {
    let refusal = |system, scheme, t| Dimensions::new(system, scheme, t).unwrap_err().to_string();
    assert!(refusal(system(30, 25, 20), Scheme::Wedge, 12).ends_with("use t = 4"));
    assert!(refusal(system(30, 8, 20), Scheme::Mds, 2).contains("wedge at t = 2"));
    assert!(refusal(system(30, 8, 20), Scheme::VirtualUsers, 1).contains("wedge at t = 1"));
    assert!(refusal(system(999, 300, 20), Scheme::Wedge, 1).contains("t = 1 with 256 active"));
    for slots in [1, 100, 1 << 17] {
        assert!(Dimensions::new(system(999, 256, slots), Scheme::Wedge, 1).is_ok());
    }
}
