//! The routines under comparison, each called in the way that suits it best.

use std::hint::black_box;

use reed_solomon_erasure::galois_8::ReedSolomon;
use veilcast::Kernel;

use crate::chunks::{Chunk, in_best_chunks};
use crate::grid::Case;
use crate::product::{Product, time};

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    /// The best kernel for this CPU, or the one that `VEILCAST_KERNEL` names.
    Veilcast,
    /// Whatever ISA-L's own dispatch picks.
    IsaL,
    /// fgf's own choice, or the one that `SIMD_BACKEND` names.
    Fgf,
    ReedSolomonErasure,
    VeilcastAvx2,
    IsaLAvx2,
}

impl Contender {
    /// Those that this build and this CPU can run, with rivals next to each other.
    pub fn available() -> Vec<Self> {
        let mut available = vec![Self::ReedSolomonErasure, Self::Veilcast];
        if cfg!(feature = "fgf") {
            available.push(Self::Fgf);
        }
        if cfg!(feature = "isa-l") {
            available.push(Self::IsaL);
            if Kernel::named("avx2").is_ok() {
                available.extend([Self::VeilcastAvx2, Self::IsaLAvx2]);
            }
        }
        available
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Veilcast => "veilcast",
            Self::IsaL => "isa-l",
            Self::Fgf => "fgf",
            Self::ReedSolomonErasure => "reed-solomon-erasure",
            Self::VeilcastAvx2 => "veilcast-avx2",
            Self::IsaLAvx2 => "isa-l-avx2",
        }
    }

    /// Does all that can be done before the blocks are known. That work is not timed.
    pub fn prepare(self, case: Case, matrix: &[u8]) -> Product {
        match self {
            Self::Veilcast => veilcast(kernel(), matrix),
            Self::VeilcastAvx2 => veilcast(Kernel::named("avx2").unwrap(), matrix),
            Self::ReedSolomonErasure => reed_solomon_erasure(case),
            #[cfg(feature = "fgf")]
            Self::Fgf => crate::fgf_peer::prepare(case, matrix),
            #[cfg(feature = "isa-l")]
            Self::IsaL => crate::isa_l::best(case, matrix),
            #[cfg(all(feature = "isa-l", target_arch = "x86_64"))]
            Self::IsaLAvx2 => crate::isa_l::avx2(case, matrix),
            #[cfg(not(all(feature = "fgf", feature = "isa-l", target_arch = "x86_64")))]
            _ => unreachable!("{} is not in this build", self.name()),
        }
    }
}

/// The kernel that [`Contender::Veilcast`] runs.
pub fn kernel() -> Kernel {
    match std::env::var("VEILCAST_KERNEL") {
        Ok(name) => Kernel::named(&name).unwrap_or_else(|error| panic!("{error}")),
        Err(_) => Kernel::best(),
    }
}

fn veilcast(kernel: Kernel, matrix: &[u8]) -> Product {
    let matrix = matrix.to_vec();
    Box::new(move |inputs, outputs, iterations| {
        time(iterations, || kernel.multiply(&matrix, inputs, black_box(outputs)).unwrap())
    })
}

/// It takes no matrix but its own, so that is the one which every contender gets.
fn reed_solomon_erasure(case: Case) -> Product {
    let code = ReedSolomon::new(case.inputs, case.outputs).unwrap();
    in_best_chunks(move |chunks, iterations| {
        time(iterations, || {
            for Chunk { inputs, outputs } in chunks.iter_mut() {
                code.encode_sep(inputs, black_box(outputs)).unwrap();
            }
        })
    })
}
