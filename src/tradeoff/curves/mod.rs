//! The exact memory, load and subpacketization of every scheme, and the converse.
