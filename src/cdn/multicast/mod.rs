//! Sends a broadcast once, to all its edges: FLUTE (RFC 6726) over UDP multicast, with RaptorQ.
//!
//! Packets are untrusted. A tag keeps strangers' packets from the parser, and whatever the others
//! decode to counts only if it has the hash that the origin announced over TLS.

mod objects;
mod receiver;
mod tag;
mod transmitter;

use std::net::{Ipv4Addr, SocketAddrV4};

pub use receiver::Receiver;
pub use transmitter::Transmitter;

use crate::cli::Outcome;

#[derive(clap::Args)]
#[command(next_help_heading = "Multicast")]
pub struct GroupArgs {
    /// Carry broadcasts on this IPv4 group, as ADDRESS:PORT [default: HTTP alone]
    #[arg(long, value_name = "GROUP", requires = "interface", value_parser = group)]
    multicast: Option<SocketAddrV4>,
    /// This host's address on the network that carries the group
    #[arg(long, value_name = "IP", requires = "multicast", value_parser = interface)]
    interface: Option<Ipv4Addr>,
}

impl GroupArgs {
    pub fn join(&self) -> Outcome<Option<Receiver>> {
        let chosen = self.multicast.zip(self.interface);
        chosen.map(|(group, interface)| Receiver::join(group, interface)).transpose()
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Multicast")]
pub struct SendArgs {
    #[command(flatten)]
    group: GroupArgs,
    /// The pace, in megabits a second on the wire; nothing slows it if the network cannot keep up
    #[arg(long, value_name = "MBITS", default_value_t = 100, requires = "multicast")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100_000))]
    rate: u32,
    /// Repair packets for each hundred of data; keep it about two above the loss in percent
    #[arg(long, value_name = "PERCENT", default_value_t = 7, requires = "multicast")]
    #[arg(value_parser = clap::value_parser!(u8).range(..=100))]
    fec: u8,
    /// The packets' time to live; 1 keeps them on the local network
    #[arg(long, value_name = "HOPS", default_value_t = 1, requires = "multicast")]
    ttl: u8,
}

impl SendArgs {
    pub fn open(&self) -> Outcome<Option<Transmitter>> {
        let chosen = self.group.multicast.zip(self.group.interface);
        chosen.map(|(group, interface)| Transmitter::open(group, interface, self)).transpose()
    }
}

fn group(text: &str) -> Result<SocketAddrV4, &'static str> {
    let group = text.parse::<SocketAddrV4>().ok();
    group
        .filter(|group| group.ip().is_multicast() && group.port() != 0)
        .ok_or("give an IPv4 multicast address and a port, such as 239.255.0.1:7400")
}

/// The unspecified address would leave the choice of network to the routing table.
fn interface(text: &str) -> Result<Ipv4Addr, &'static str> {
    let address = text.parse::<Ipv4Addr>().ok();
    address
        .filter(|address| !address.is_unspecified() && !address.is_multicast())
        .ok_or("give the IPv4 address of one of this host's interfaces")
}
