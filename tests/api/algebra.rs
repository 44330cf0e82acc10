//! The MDS code and the bilinear product, by themselves.

use reed_solomon_erasure::galois_8::{self, ReedSolomon};
use veilcast::{Engine, MdsCode};

use crate::common::{not_run, random_bytes};

/// Whether this CPU can run reed-solomon-erasure's C code, which on x86-64 is built for Haswell.
fn runs_haswell_code() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

#[test]
fn the_mds_code_equals_reed_solomon_erasure_and_recovers() {
    if !runs_haswell_code() {
        return not_run("reed-solomon-erasure's encoder, which is built for Haswell");
    }
    for (data, parity, len) in [(1, 1, 1), (10, 4, 1000), (3, 7, 65), (200, 56, 130)] {
        let mut expected: Vec<Vec<u8>> =
            (0..data + parity).map(|seed| random_bytes(seed as u64, len)).collect();
        let mut blocks = expected.clone();
        ReedSolomon::new(data, parity).unwrap().encode(&mut expected).unwrap();

        let code = MdsCode::new(data, parity).unwrap();
        let (inputs, outputs) = blocks.split_at_mut(data);
        let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
        code.encode(&inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>())
            .unwrap();
        assert!(blocks == expected);

        for losses in [0, 1, parity / 2, parity, parity + 1] {
            let mut order: Vec<usize> = (0..data + parity).collect();
            order.sort_by_key(|&block| random_bytes((block + 1000 * losses) as u64, 4));
            let mut received: Vec<_> = blocks.iter().cloned().map(Some).collect();
            order[..losses].iter().for_each(|&block| received[block] = None);
            assert_eq!(code.recover(&mut received).is_ok(), losses <= parity);
            assert!(
                losses > parity
                    || received
                        .iter()
                        .zip(&blocks)
                        .take(data)
                        .all(|(got, sent)| got.as_ref() == Some(sent))
            );
        }
    }
}

#[test]
fn the_bilinear_product_equals_its_definition() {
    let (a, b, len) = ([7, 0, 200], [1, 0, 99, 254], 70_001);
    let files: Vec<_> = (0..3).map(|seed| random_bytes(seed, 4 * len)).collect();
    let mut expected = vec![0; len];
    for (file, a) in files.iter().zip(a) {
        for (subfile, b) in file.chunks(len).zip(b) {
            expected
                .iter_mut()
                .zip(subfile)
                .for_each(|(sum, &byte)| *sum ^= galois_8::mul(galois_8::mul(a, b), byte));
        }
    }
    let files: Vec<&[u8]> = files.iter().map(Vec::as_slice).collect();
    assert!(Engine::new().bilinear(&a, &b, &files).unwrap() == expected);
    assert_eq!(Engine::new().bilinear(&[0], &[5], &[&[1, 2]]).unwrap(), [0, 0]);
    assert_eq!(Engine::new().bilinear(&[3], &[5], &[&[]]).unwrap(), [0u8; 0]);
}

#[test]
fn mismatched_shapes_are_errors() {
    let engine = Engine::new();
    assert!(engine.bilinear(&[], &[], &[]).is_err());
    assert!(engine.bilinear(&[1], &[1, 1], &[&[1, 2, 3]]).is_err());
    assert!(engine.bilinear(&[1, 1], &[1], &[&[1], &[1, 2]]).is_err());
    assert!(
        MdsCode::new(0, 1).is_err()
            && MdsCode::new(200, 57).is_err()
            && MdsCode::new(1, usize::MAX).is_err()
    );
    let code = MdsCode::new(2, 1).unwrap();
    assert!(code.encode(&[&[1]], &mut [&mut [0]]).is_err());
    assert!(code.encode(&[&[1], &[1, 2]], &mut [&mut [0]]).is_err());
    assert!(code.recover(&mut [None, Some(vec![1]), Some(vec![1, 2])]).is_err());
}
