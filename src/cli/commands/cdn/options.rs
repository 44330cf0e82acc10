//! Flags that the origin and the edge share.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use tracing::level_filters::LevelFilter;
use veilcast::net::Multicast;
use veilcast::planning::Size;

use crate::cli::{Failure, Outcome};

pub fn byte_count(text: &str) -> Result<u64, String> {
    match text.parse::<Size>().map_err(|error| error.to_string())? {
        Size::Bytes(bytes) => Ok(bytes),
        _ => Err("give bytes, such as 500MB or 10GiB".to_owned()),
    }
}

/// An IP address, or a name such as `localhost`, of which it takes an IPv4 address if there is one.
pub fn host(text: &str) -> Result<IpAddr, String> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let found =
        (bare, 0).to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    let advice = "give an IP address or a name of this host, without a port";
    found.map(|address| address.ip()).ok_or_else(|| advice.to_owned())
}

#[derive(clap::Args)]
#[command(next_help_heading = "Multicast")]
pub struct GroupArgs {
    /// Carry broadcasts, feeds and updates on this group, as IPV4:PORT or [IPV6]:PORT [default: HTTP alone]
    #[arg(long, value_name = "GROUP", requires = "interface", value_parser = group)]
    multicast: Option<SocketAddr>,
    /// This host's address on the network that carries the group
    #[arg(long, value_name = "IP", requires = "multicast", value_parser = interface)]
    interface: Option<IpAddr>,
}

impl GroupArgs {
    pub fn config(&self) -> Outcome<Option<Multicast>> {
        let Some((group, interface)) = self.multicast.zip(self.interface) else { return Ok(None) };
        if group.is_ipv4() != interface.is_ipv4() {
            return Err(Failure::usage(
                "--multicast and --interface must both be IPv4, or both IPv6",
            ));
        }
        Ok(Some(Multicast::new(group, interface)))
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
    /// Repair packets that follow each hundred of data unasked; edges ask for what they still lack
    /// [default: 0, or 7 for edges that cannot ask]
    #[arg(long, value_name = "PERCENT", requires = "multicast")]
    #[arg(value_parser = clap::value_parser!(u8).range(..=100))]
    fec: Option<u8>,
    /// The packets' time to live; 1 keeps them on the local network
    #[arg(long, value_name = "HOPS", default_value_t = 1, requires = "multicast")]
    ttl: u8,
}

impl SendArgs {
    pub fn config(&self) -> Outcome<Option<Multicast>> {
        let Some(mut config) = self.group.config()? else { return Ok(None) };
        config.megabits_per_second = self.rate;
        config.repair_percent = self.fec;
        config.ttl = self.ttl;
        Ok(Some(config))
    }
}

#[derive(clap::Args)]
pub struct LogArgs {
    /// The least that is worth a line on standard error
    #[arg(long, value_enum, value_name = "LEVEL", default_value = "info")]
    log_level: LogLevel,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogLevel {
    Off,
    Error,
    Warn,
    Info,
}

impl LogArgs {
    pub fn level(&self) -> LevelFilter {
        match self.log_level {
            LogLevel::Off => LevelFilter::OFF,
            LogLevel::Error => LevelFilter::ERROR,
            LogLevel::Warn => LevelFilter::WARN,
            LogLevel::Info => LevelFilter::INFO,
        }
    }
}

fn group(text: &str) -> Result<SocketAddr, &'static str> {
    let group = text.parse::<SocketAddr>().ok();
    group
        .filter(|group| group.ip().is_multicast() && group.port() != 0)
        .ok_or("give a multicast address and a port, such as 239.255.0.1:7400 or [ff15::1]:7400")
}

/// The unspecified address would leave the choice of network to the routing table.
fn interface(text: &str) -> Result<IpAddr, &'static str> {
    let address = text.parse::<IpAddr>().ok();
    address
        .filter(|address| !address.is_unspecified() && !address.is_multicast())
        .ok_or("give the address of one of this host's interfaces")
}
