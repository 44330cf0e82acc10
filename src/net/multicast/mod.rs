//! Sends a transfer once, to all its edges: FLUTE (RFC 6726) over UDP multicast, with RaptorQ.
//!
//! Edges report how many symbols of a fragment they lack, and the origin sends fresh ones. Any
//! fresh symbol is as good as another, so one repair serves them all, whichever packets each lost.
//!
//! Packets are untrusted. A tag keeps out strangers' packets, and whatever the others decode to
//! counts only if it has the hash that the origin gave over TLS.

mod code;
mod config;
mod needs;
mod packet;
mod receiver;
mod schedule;
mod tag;
#[cfg(test)]
mod tests;
mod transmitter;

pub use code::Encoder;
pub use config::Multicast;
#[cfg(any(test, feature = "fuzzing"))]
pub use needs::Quality;
pub use needs::{Needs, Next};
pub use packet::burst;
pub use receiver::{Receiver, Reception};
pub use schedule::{Schedule, Turn};
#[cfg(any(test, feature = "fuzzing"))]
pub use tag::add as add_tag;
pub use transmitter::{Tally, Transmitter};
