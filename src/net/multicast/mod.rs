//! Sends a broadcast once, to all its edges: FLUTE (RFC 6726) over UDP multicast, with RaptorQ.
//!
//! Packets are untrusted. A tag keeps strangers' packets from the parser, and whatever the others
//! decode to counts only if it has the hash that the origin announced over TLS.

mod config;
mod objects;
mod receiver;
mod tag;
mod transmitter;

pub use config::Multicast;
pub use receiver::Receiver;
pub use transmitter::Transmitter;
