//! The settings of a multicast.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};

use crate::net::error::{Error, Result};

/// The UDP multicast group that carries each broadcast once to all its edges.
///
/// Give an origin and its edges the same group, and each its own interface. An edge ignores the
/// other fields, which say how the origin sends.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Multicast {
    /// A multicast address and a port, such as `239.255.0.1:7400`. It must be IPv4.
    pub group: SocketAddr,
    /// This host's address on the network that carries the group.
    pub interface: IpAddr,
    /// The pace on the wire, 100 by default. Nothing slows it if the network cannot keep up.
    pub megabits_per_second: u32,
    /// Repair packets for each hundred of data, from 0 to 100. The default is 7.
    pub repair_percent: u8,
    /// The packets' time to live. The default, 1, keeps them on the local network.
    pub ttl: u8,
}

impl Multicast {
    /// A group, with the default pace, repair and time to live.
    pub fn new(group: SocketAddr, interface: IpAddr) -> Self {
        Self { group, interface, megabits_per_second: 100, repair_percent: 7, ttl: 1 }
    }

    /// Checks every field, and returns the group and the interface.
    pub(super) fn checked(&self) -> Result<(SocketAddrV4, Ipv4Addr)> {
        Error::unless(self.megabits_per_second > 0, "megabits_per_second", "at least 1")?;
        Error::unless(self.repair_percent <= 100, "repair_percent", "at most 100")?;
        let invalid = |setting, expected| Err(Error::Invalid { setting, expected });
        let group = match self.group {
            SocketAddr::V4(group) if group.ip().is_multicast() && group.port() != 0 => group,
            _ => return invalid("group", "an IPv4 multicast address and a port"),
        };
        match self.interface {
            // The unspecified address would leave the choice of network to the routing table.
            IpAddr::V4(own) if !own.is_unspecified() && !own.is_multicast() => Ok((group, own)),
            _ => invalid("interface", "the IPv4 address of one of this host's interfaces"),
        }
    }
}
