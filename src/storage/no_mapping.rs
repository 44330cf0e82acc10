//! Stands in for `mapping.rs` on systems where mapping has not been measured. Files are read there.

use std::fs::File;
use std::ops::Range;

pub(crate) enum Region {}

impl Region {
    pub(crate) fn reserve(_len: usize) -> Option<Self> {
        None
    }

    pub(crate) fn first_aligned(&self, _alignment: usize) -> usize {
        match *self {}
    }

    pub(crate) fn map(&self, _file: &File, _place: Range<usize>) -> bool {
        match *self {}
    }

    pub(crate) fn bytes(&self, _place: Range<usize>) -> &[u8] {
        match *self {}
    }

    pub(crate) fn seems_in_memory(&self, _offset: usize) -> bool {
        match *self {}
    }

    pub(crate) fn has_failed(&self) -> bool {
        match *self {}
    }

    pub(crate) fn forget(&self, _place: Range<usize>) {
        match *self {}
    }
}

pub(crate) fn is_in_memory(_file: &File, _offset: u64) -> bool {
    false
}

pub(crate) fn page_len() -> usize {
    4096
}
