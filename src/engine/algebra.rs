//! The paper's two building blocks, for use by themselves: an MDS code, and the bilinear product.

use super::Engine;
use crate::backend::memory::MemoryJob;
use crate::field::Matrix;
use crate::program::{Block, Builder};
use crate::{Error, Kernel, Result, limits};

/// A systematic MDS erasure code over GF(2^8): any `data` of its `data + parity` blocks give the
/// rest. Its parity equals that of the reed-solomon-erasure crate.
///
/// ```
/// let code = veilcast::MdsCode::new(2, 2)?;
/// let (mut p, mut q) = ([0; 4], [0; 4]);
/// code.encode(&[b"veil", b"cast"], &mut [&mut p, &mut q])?;
///
/// let mut blocks = [None, None, Some(p.to_vec()), Some(q.to_vec())];
/// code.recover(&mut blocks)?;
/// assert_eq!(blocks[0].as_deref(), Some(&b"veil"[..]));
/// # Ok::<(), veilcast::Error>(())
/// ```
#[derive(Clone)]
pub struct MdsCode {
    data: usize,
    generator: Matrix,
    kernel: Kernel,
}

impl MdsCode {
    /// A code with at least one data block, and at most 256 blocks in all.
    pub fn new(data: usize, parity: usize) -> Result<Self> {
        if data == 0 {
            return Err(Error::invalid("an MDS code needs at least one data block"));
        }
        limits::MDS_LENGTH.check(data.saturating_add(parity) as u64, "use fewer blocks")?;
        Ok(Self {
            data,
            generator: Matrix::systematic(data + parity, data),
            kernel: Kernel::best(),
        })
    }

    /// Uses another kernel than the best.
    #[must_use]
    pub fn with_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Computes the parity blocks, on the calling thread. All blocks have one length.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<()> {
        expect_blocks("data", data.len(), self.data)?;
        expect_blocks("parity", parity.len(), self.generator.height() - self.data)?;
        self.kernel.multiply(&self.generator.elements()[self.data * self.data..], data, parity)
    }

    /// Fills in the data blocks that are `None`. `blocks` has the data and then the parity, and at
    /// least as many of them must be present as there are data blocks.
    pub fn recover(&self, blocks: &mut [Option<Vec<u8>>]) -> Result<()> {
        expect_blocks("data and parity", blocks.len(), self.generator.height())?;
        let present =
            blocks.iter().enumerate().filter_map(|(row, block)| Some((row, block.as_deref()?)));
        let (rows, inputs): (Vec<usize>, Vec<&[u8]>) = present.take(self.data).unzip();
        if rows.len() < self.data {
            return Err(Error::invalid(format!(
                "recovery needs {} blocks, and has {}",
                self.data,
                rows.len()
            )));
        }
        let lost: Vec<usize> = (0..self.data).filter(|&row| blocks[row].is_none()).collect();
        let mut recovered = vec![vec![0; inputs[0].len()]; lost.len()];
        let mut outputs: Vec<&mut [u8]> = recovered.iter_mut().map(Vec::as_mut_slice).collect();
        self.kernel.multiply(
            self.recovery_matrix(&lost, &rows).elements(),
            &inputs,
            &mut outputs,
        )?;
        for (row, block) in lost.into_iter().zip(recovered) {
            blocks[row] = Some(block);
        }
        Ok(())
    }

    /// The `lost` data blocks in terms of the blocks at `rows`. Only the parity rows' columns for
    /// the lost blocks need inverting, so a few losses cost little however long the code is.
    fn recovery_matrix(&self, lost: &[usize], rows: &[usize]) -> Matrix {
        let (kept, parity) = rows.split_at(self.data - lost.len());
        let columns = |row: usize, columns: &[usize]| -> Vec<u8> {
            columns.iter().map(|&column| self.generator.row(row)[column]).collect()
        };
        let unknown = Matrix::from_rows(lost.len(), parity.iter().map(|&row| columns(row, lost)));
        let known = parity.iter().map(|&row| {
            let own = parity.iter().map(|&other| u8::from(other == row));
            columns(row, kept).into_iter().chain(own).collect::<Vec<_>>()
        });
        unknown.inverse().expect("the code is MDS").times(&Matrix::from_rows(self.data, known))
    }
}

fn expect_blocks(kind: &str, given: usize, needed: usize) -> Result<()> {
    if given == needed {
        return Ok(());
    }
    Err(Error::invalid(format!("the code has {needed} {kind} blocks, not {given}")))
}

impl std::fmt::Debug for MdsCode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let parity = self.generator.height() - self.data;
        f.debug_struct("MdsCode").field("data", &self.data).field("parity", &parity).finish()
    }
}

impl Engine {
    /// The paper's bilinear product T(a, b): the sum of `a[n] * b[j] *` subfile `j` of file `n`.
    ///
    /// There is a file for each element of `a`. All have one length, and each is cut into as many
    /// equal, consecutive subfiles as `b` has elements.
    ///
    /// ```
    /// let files: [&[u8]; 2] = [&[1, 2], &[4, 8]];
    /// assert_eq!(veilcast::Engine::new().bilinear(&[1, 1], &[0, 1], &files)?, [2 ^ 8]);
    /// # Ok::<(), veilcast::Error>(())
    /// ```
    pub fn bilinear(&self, a: &[u8], b: &[u8], files: &[&[u8]]) -> Result<Vec<u8>> {
        limits::SLOTS.check(a.len() as u64, "use fewer files")?;
        limits::SUBFILES.check(b.len() as u64, "use fewer subfiles")?;
        let file_len = files.first().map_or(0, |file| file.len());
        let even =
            files.iter().all(|file| file.len() == file_len) && file_len.is_multiple_of(b.len());
        if a.is_empty() || b.is_empty() || a.len() != files.len() || !even {
            return Err(Error::invalid(format!(
                "T(a, b) needs a file for each of the {} elements of a, all of one length that is a \
                 multiple of the {} elements of b, and at least one of each",
                a.len(),
                b.len()
            )));
        }
        let mut builder = Builder::new(a.len(), b.len(), 0);
        let row = builder.row(a);
        let folded = builder.allocate(b.len());
        let result = builder.allocate(1);
        for subfile in 0..b.len() as Block {
            builder.fold(folded + subfile, row, subfile);
        }
        builder.sum(result, b.iter().copied().zip(folded..));
        let program = builder.finish(result, 1);
        let len = file_len / b.len();
        let subfiles: Vec<&[u8]> = files.iter().flat_map(|file| file.chunks(len.max(1))).collect();
        let block_len = ((128 << 10) / b.len()).next_multiple_of(64);
        let job = MemoryJob::new(&program, &[], &subfiles, len, block_len);
        self.run(&program, &job, &mut self.no_work())?;
        Ok(job.into_results().output.swap_remove(0))
    }
}
