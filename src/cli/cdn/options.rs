//! Flags that the origin and the edge share.

use std::net::{Ipv4Addr, SocketAddrV4};

use veilcast::net::Multicast;
use veilcast::planning::Size;

pub fn byte_count(text: &str) -> Result<u64, String> {
    match text.parse::<Size>().map_err(|error| error.to_string())? {
        Size::Bytes(bytes) => Ok(bytes),
        _ => Err("give bytes, such as 500MB or 10GiB".to_owned()),
    }
}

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
    pub fn config(&self) -> Option<Multicast> {
        Some(Multicast::new(self.multicast?.into(), self.interface?.into()))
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
    pub fn config(&self) -> Option<Multicast> {
        let mut config = self.group.config()?;
        (config.megabits_per_second, config.repair_percent) = (self.rate, self.fec);
        config.ttl = self.ttl;
        Some(config)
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
