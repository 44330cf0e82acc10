//! BLAKE3 of a file whose extents arrive side by side, or of which only some bytes are sent.
//!
//! BLAKE3 is a tree over chunks of 1 KiB. Each extent is hashed as the largest subtrees that lie
//! within it. Only the chunks that extents share are kept as bytes, until the file is complete.

use std::collections::BTreeMap;
use std::ops::Range;

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use blake3::{CHUNK_LEN, Hash, Hasher};

use crate::Result;

const READ_BYTES: u64 = 256 << 10;

/// What has been hashed of a file.
pub(crate) enum Node {
    /// All of it.
    Root(Hash),
    Subtree(ChainingValue),
    /// Less than a chunk.
    Bytes(Vec<u8>),
}

fn halves(node: &Range<u64>) -> [Range<u64>; 2] {
    let middle = node.start + hazmat::left_subtree_len(node.end - node.start);
    [node.start..middle, middle..node.end]
}

fn is_chunk(node: &Range<u64>) -> bool {
    node.end - node.start <= CHUNK_LEN as u64
}

/// A node of a file's tree, which is sent either as its bytes or as its chaining value.
pub(crate) struct Subtree {
    pub(crate) bytes: Range<u64>,
    pub(crate) is_sent: bool,
}

impl Subtree {
    pub(crate) fn stored_len(&self) -> u64 {
        if self.is_sent {
            self.bytes.end - self.bytes.start
        } else {
            size_of::<ChainingValue>() as u64
        }
    }
}

/// The fewest subtrees that cover a file, and send each chunk that has any `wanted` byte, and no
/// other. None is larger than one of the `nodes` that it overlaps. Both lists are in ascending order,
/// and the wanted ranges do not touch.
pub(crate) fn outline(file_size: u64, wanted: &[Range<u64>], nodes: &[Range<u64>]) -> Vec<Subtree> {
    let mut subtrees = Vec::new();
    let mut waiting = Vec::new();
    waiting.push(0..file_size);
    while let Some(node) = waiting.pop() {
        let first_in = |ranges: &[Range<u64>]| {
            let next = ranges.get(ranges.partition_point(|bytes| bytes.end <= node.start));
            next.filter(|bytes| bytes.start < node.end).cloned()
        };
        let falls_short = |bytes: Range<u64>| node.start < bytes.start || bytes.end < node.end;
        let must_split =
            first_in(wanted).is_some_and(falls_short) || first_in(nodes).is_some_and(falls_short);
        if must_split && !is_chunk(&node) {
            waiting.extend(halves(&node).into_iter().rev());
        } else {
            subtrees.push(Subtree { is_sent: first_in(wanted).is_some(), bytes: node });
        }
    }
    subtrees
}

/// Hashes one subtree of a file. `read` is given each offset in the file, in order.
pub(crate) fn hash(
    file_size: u64,
    subtree: &Range<u64>,
    buffer: &mut Vec<u8>,
    mut read: impl FnMut(&mut [u8], u64) -> Result<()>,
) -> Result<Node> {
    let mut hasher = Hasher::new();
    hasher.set_input_offset(subtree.start);
    for offset in subtree.clone().step_by(READ_BYTES as usize) {
        buffer.resize(READ_BYTES.min(subtree.end - offset) as usize, 0);
        read(buffer, offset)?;
        hasher.update(buffer);
    }
    if *subtree == (0..file_size) {
        Ok(Node::Root(hasher.finalize()))
    } else {
        Ok(Node::Subtree(hasher.finalize_non_root()))
    }
}

/// Hashes one extent of a file, from its first byte to its last.
pub(super) struct ExtentHasher {
    file_size: u64,
    /// The bytes of the file that are yet to come.
    rest: Range<u64>,
    /// The subtree that they start within.
    open: Option<(Range<u64>, Box<Hasher>)>,
}

impl ExtentHasher {
    pub(super) fn new(file_size: u64, extent: Range<u64>) -> Self {
        Self { file_size, rest: extent, open: None }
    }

    /// Takes the next bytes, and hands over each node that they complete.
    pub(super) fn update(&mut self, mut bytes: &[u8], mut done: impl FnMut(Range<u64>, Node)) {
        while !bytes.is_empty() {
            let start = self.rest.start;
            let (node, hasher) = match self.open.take() {
                Some((node, hasher)) => (node, Some(hasher)),
                None => self.start_node(),
            };
            let taken;
            (taken, bytes) = bytes.split_at((node.end - start).min(bytes.len() as u64) as usize);
            self.rest.start += taken.len() as u64;
            let Some(mut hasher) = hasher else {
                done(start..self.rest.start, Node::Bytes(taken.to_vec()));
                continue;
            };
            hasher.update(taken);
            if self.rest.start < node.end {
                self.open = Some((node, hasher));
            } else if node == (0..self.file_size) {
                done(node, Node::Root(hasher.finalize()));
            } else {
                done(node, Node::Subtree(hasher.finalize_non_root()));
            }
        }
    }

    /// The largest subtree that starts what is left, or else the chunk that it starts within.
    fn start_node(&self) -> (Range<u64>, Option<Box<Hasher>>) {
        let mut node = 0..self.file_size;
        while node.start < self.rest.start || node.end > self.rest.end {
            if is_chunk(&node) {
                return (node, None);
            }
            let [left, right] = halves(&node);
            node = if self.rest.start < left.end { left } else { right };
        }
        let mut hasher = Box::new(Hasher::new());
        hasher.set_input_offset(node.start);
        (node, Some(hasher))
    }
}

/// Collects the nodes of one file, in any order.
#[derive(Default)]
pub(crate) struct Tree {
    /// By where they start, each with its end.
    nodes: BTreeMap<u64, (u64, Node)>,
    covered: u64,
}

impl Tree {
    /// Returns the file's hash once the nodes cover it.
    pub(crate) fn add(&mut self, file_size: u64, bytes: Range<u64>, node: Node) -> Option<Hash> {
        if let Node::Root(hash) = node {
            return Some(hash);
        }
        self.covered += bytes.end - bytes.start;
        self.nodes.insert(bytes.start, (bytes.end, node));
        (self.covered == file_size).then(|| match 0..file_size {
            root if is_chunk(&root) => self.chunk(root).finalize(),
            root => {
                let [left, right] = halves(&root).map(|half| self.subtree(half));
                hazmat::merge_subtrees_root(&left, &right, Mode::Hash)
            }
        })
    }

    /// For a node that those which were added make up.
    pub(crate) fn subtree(&self, node: Range<u64>) -> ChainingValue {
        match self.nodes.get(&node.start) {
            Some(&(end, Node::Subtree(value))) if end == node.end => value,
            _ if is_chunk(&node) => self.chunk(node).finalize_non_root(),
            _ => {
                let [left, right] = halves(&node).map(|half| self.subtree(half));
                hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
            }
        }
    }

    fn chunk(&self, node: Range<u64>) -> Hasher {
        let mut hasher = Hasher::new();
        hasher.set_input_offset(node.start);
        for (_, (_, node)) in self.nodes.range(node) {
            if let Node::Bytes(bytes) = node {
                hasher.update(bytes);
            }
        }
        hasher
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Random;

    #[test]
    fn extents_that_arrive_in_any_order_give_the_files_hash() {
        let mut random = Random::new(3);
        for size in [1, 2, 1023, 1024, 1025, 2048, 2049, 5000, 65_536, 100_001] {
            for extent in [1, 100, 1024, 1025, 4096, 33_333, size] {
                let file = random.bytes(size);
                let extent = extent.max(size / 200);
                let mut rests: Vec<_> = (file.chunks(extent).zip((0..).step_by(extent)))
                    .map(|(bytes, at): (_, u64)| {
                        (bytes, ExtentHasher::new(size as u64, at..at + bytes.len() as u64))
                    })
                    .collect();
                let mut tree = Tree::default();
                let mut hashes = Vec::new();
                while !rests.is_empty() {
                    let chosen = random.below(rests.len());
                    let (rest, hasher) = &mut rests[chosen];
                    let bytes = rest.split_off(..1 + random.below(rest.len())).unwrap();
                    hasher.update(bytes, |at, node| hashes.extend(tree.add(size as u64, at, node)));
                    rests.retain(|(rest, _)| !rest.is_empty());
                }
                assert_eq!(hashes, [blake3::hash(&file)], "{size} bytes in extents of {extent}");
            }
        }
    }
}
