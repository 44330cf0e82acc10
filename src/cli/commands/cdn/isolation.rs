//! A network of the demo's own, which has only loopback. No multicast can leave it.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, io};

use veilcast::net::Multicast;

use crate::cli::{Failure, Outcome};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 255, 74, 1), 7400);

/// Where the demo's packets go.
pub enum Network {
    /// A network of its own, in which it multicasts.
    Isolated(Multicast),
    /// The machine's loopback, with HTTP alone.
    Shared { reason: String },
}

impl Network {
    pub fn multicast(&self) -> Option<Multicast> {
        match self {
            Self::Isolated(multicast) => Some(multicast.clone()),
            Self::Shared { .. } => None,
        }
    }
}

/// Moves this process into a network of its own, if it can. No thread may have been started.
///
/// There is no way back out, so a child process tries it first.
pub fn enter() -> Outcome<Network> {
    let probe = env::current_exe()
        .and_then(|own| Command::new(own).arg("probe-network").stdin(Stdio::null()).output());
    let reason = match probe {
        Ok(probe) if probe.status.success() => {
            isolate()?;
            return Ok(Network::Isolated(Multicast::new(GROUP.into(), Ipv4Addr::LOCALHOST.into())));
        }
        Ok(probe) => {
            let said = String::from_utf8_lossy(&probe.stderr);
            said.trim().trim_start_matches("error: ").to_owned()
        }
        Err(error) => format!("cannot try a network namespace: {error}"),
    };
    Ok(Network::Shared { reason })
}

pub fn probe() -> Outcome {
    isolate()?;
    let echo = || {
        let receiver = UdpSocket::bind(GROUP)?;
        let own = Ipv4Addr::LOCALHOST;
        receiver.join_multicast_v4(GROUP.ip(), &own)?;
        receiver.set_read_timeout(Some(Duration::from_secs(2)))?;
        UdpSocket::bind((own, 0))?.send_to(&[0], GROUP)?;
        receiver.recv(&mut [0]).map(drop)
    };
    echo().map_err(Failure::cannot::<io::Error>("multicast on loopback"))
}

#[cfg(not(target_os = "linux"))]
fn isolate() -> Outcome {
    Err(Failure::new("only Linux has network namespaces"))
}

#[cfg(target_os = "linux")]
fn isolate() -> Outcome {
    linux::unshare().map_err(Failure::cannot("make a network namespace"))?;
    linux::start_loopback().map_err(Failure::cannot("start loopback in a network namespace"))
}

#[cfg(target_os = "linux")]
mod linux {
    use std::{fs, io};

    use rustix::net::{AddressFamily, SendFlags, SocketType};
    use rustix::process::{getegid, geteuid};
    use rustix::thread::{UnshareFlags, unshare_unsafe};

    /// Anyone but root needs a user namespace around it, in which it stays who it is.
    #[allow(unsafe_code, reason = "the call is unsafe for flags that are not used here")]
    pub fn unshare() -> io::Result<()> {
        let user = geteuid().as_raw();
        let group = getegid().as_raw();
        // SAFETY: only `FILES` could part a descriptor from its owner, and it is not among the flags.
        let unshare = |flags| unsafe { unshare_unsafe(UnshareFlags::NEWNET | flags) };
        if unshare(UnshareFlags::empty()).is_ok() {
            return Ok(());
        }
        unshare(UnshareFlags::NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("{group} {group} 1"))
    }

    /// What `ip link set lo up` sends. The probe finds out whether it has worked.
    pub fn start_loopback() -> io::Result<()> {
        const NEW_LINK: u16 = 16;
        const REQUEST: u16 = 1;
        const LOOPBACK: u32 = 1;
        const UP: u32 = 1;
        let kind = [NEW_LINK, REQUEST].map(u16::to_ne_bytes).concat();
        // The sequence number, the port, the link's family and type, its index, flags and their mask.
        let fields = [0, 0, 0, LOOPBACK, UP, UP].map(u32::to_ne_bytes).concat();
        let message = [&32u32.to_ne_bytes()[..], &kind, &fields].concat();
        let socket = rustix::net::socket(AddressFamily::NETLINK, SocketType::RAW, None)?;
        Ok(rustix::net::send(&socket, &message, SendFlags::empty()).map(drop)?)
    }
}
