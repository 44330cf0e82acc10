//! Checks decoded bytes against the catalog as they are written.

use std::io::{self, Write};

use crate::format::fingerprint::Fingerprint;

/// What the catalog says of a demand.
#[derive(Clone, Copy)]
pub(super) enum Expected {
    File {
        blake3: [u8; 32],
    },
    /// The fingerprint is of a whole slot, which has `slack` zeros after the bytes that are written.
    Combination {
        fingerprint: Fingerprint,
        slack: u64,
    },
}

pub(super) struct Checked<W> {
    output: W,
    expected: Expected,
    hasher: blake3::Hasher,
    fingerprint: Fingerprint,
    scratch: Vec<u8>,
}

impl<W> Checked<W> {
    pub(super) fn new(output: W, expected: Expected) -> Self {
        let (hasher, fingerprint, scratch) = Default::default();
        Self { output, expected, hasher, fingerprint, scratch }
    }

    pub(super) fn into_inner(self) -> W {
        self.output
    }

    pub(super) fn is_as_expected(&self) -> bool {
        match self.expected {
            Expected::File { blake3 } => self.hasher.finalize() == blake3,
            Expected::Combination { fingerprint, slack } => {
                self.fingerprint.followed_by_zeros(slack) == fingerprint
            }
        }
    }
}

impl<W: Write> Write for Checked<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write_all(bytes)?;
        match self.expected {
            Expected::File { .. } => _ = self.hasher.update(bytes),
            Expected::Combination { .. } => {
                bytes.clone_into(&mut self.scratch);
                self.fingerprint.absorb(&mut self.scratch);
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
