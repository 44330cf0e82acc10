//! What an update's body has of one file, and how that is checked.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;

use crate::check::tree::{Node, Subtree, Tree};
use crate::sync::locked;
use crate::{CatalogFile, Result};

pub(crate) struct SentFile {
    /// Whether `file` is a place in the old catalog.
    pub(crate) is_old: bool,
    pub(crate) file: usize,
    /// They cover the file, in order. Each has its offset in the body.
    pub(crate) subtrees: Vec<(Subtree, u64)>,
    pub(crate) shared: Option<Shared>,
}

/// The nodes that two versions of a file are said to have in common.
#[derive(Clone)]
pub(crate) struct Shared {
    /// It is the same for both.
    pub(super) pair: usize,
    pub(super) nodes: Vec<Range<u64>>,
}

impl SentFile {
    /// Where the body has one of the file's bytes that are sent.
    pub(super) fn offset_of(&self, at: u64) -> u64 {
        let place = self.subtrees.partition_point(|(subtree, _)| subtree.bytes.end <= at);
        let (subtree, offset) = &self.subtrees[place];
        offset + (at - subtree.bytes.start)
    }
}

/// Checks the files of one update, in any order and on any threads.
#[derive(Default)]
pub(crate) struct SentCheck {
    /// For each pair of which one version has been seen, a hash of its shared nodes.
    shared: Mutex<HashMap<usize, blake3::Hash>>,
}

impl SentCheck {
    /// Whether the subtrees have the file's hash, and agree with its other version if that has been
    /// seen. `hash` is given each subtree in turn, with its offset in the body.
    pub(crate) fn passes(
        &self,
        sent: &SentFile,
        file: &CatalogFile,
        mut hash: impl FnMut(&Subtree, u64) -> Result<Node>,
    ) -> Result<bool> {
        let mut tree = Tree::default();
        let mut root = None;
        for (subtree, offset) in &sent.subtrees {
            root = tree.add(file.size, subtree.bytes.clone(), hash(subtree, *offset)?);
        }
        if root.is_none_or(|root| root != file.blake3) {
            return Ok(false);
        }
        let Some(Shared { pair, nodes }) = &sent.shared else { return Ok(true) };
        let mut hasher = blake3::Hasher::new();
        for node in nodes {
            hasher.update(&tree.subtree(node.clone()));
        }
        let own = hasher.finalize();
        Ok(*locked(&self.shared).entry(*pair).or_insert(own) == own)
    }
}
