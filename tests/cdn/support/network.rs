//! Hosts in network namespaces, on a bridge that has a namespace of its own and no link out.
//!
//! The namespaces have no names. Each lasts as long as the processes in it, so none is left behind.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{requires, wait_until};
use crate::common::succeeded;

/// A process that only keeps a namespace alive. It ends by itself if the test does.
struct Namespace(Child);

impl Namespace {
    fn new() -> Self {
        let mut holder = Command::new("unshare");
        let namespace = Self(holder.args(["--net", "cat"]).stdin(Stdio::piped()).spawn().unwrap());
        let ours = fs::read_link("/proc/self/ns/net").unwrap();
        wait_until("the namespace exists", || fs::read_link(namespace.path()).unwrap() != ours);
        namespace
    }

    fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.0.id())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[derive(Clone)]
pub struct Host {
    namespace: Option<Arc<Namespace>>,
    pub address: Ipv4Addr,
    /// For the origins and edges that run on it.
    pub environment: Vec<(&'static str, &'static str)>,
    /// A program, with its arguments, that runs those origins and edges in its own process.
    wrapper: Vec<String>,
    /// The veilcast that it runs.
    pub binary: String,
}

impl Host {
    /// This machine, of which the tests use only loopback.
    pub fn local() -> Self {
        Self::under("")
    }

    /// This machine, with veilcast run by a command such as `prlimit --nofile=8`.
    pub fn under(wrapper: &str) -> Self {
        let wrapper = wrapper.split_whitespace().map(str::to_owned).collect();
        let address = Ipv4Addr::LOCALHOST;
        let binary = env!("CARGO_BIN_EXE_veilcast").to_owned();
        Self { namespace: None, address, environment: Vec::new(), wrapper, binary }
    }

    /// The same host, with veilcast run by such a command.
    #[allow(dead_code, reason = "the benchmark uses it")]
    pub fn running(&self, wrapper: &str) -> Self {
        Self { wrapper: Self::under(wrapper).wrapper, ..self.clone() }
    }

    /// A host that has only loopback, or `None` without the tools or the privilege.
    pub fn alone() -> Option<Self> {
        let probe = ["unshare", "--net", "sh", "-c", "ip link set lo up && nsenter --version"];
        requires("root, unshare, nsenter and ip", &probe)?;
        let host = Self::isolated(Ipv4Addr::LOCALHOST);
        host.configure("ip", "link set lo up");
        Some(host)
    }

    fn isolated(address: Ipv4Addr) -> Self {
        Self { namespace: Some(Arc::new(Namespace::new())), address, ..Self::local() }
    }

    fn namespace(&self) -> &Namespace {
        self.namespace.as_ref().expect("this is only for a host in a namespace")
    }

    pub fn command(&self, program: &str) -> Command {
        let Some(namespace) = &self.namespace else { return Command::new(program) };
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", namespace.path())).arg(program);
        command
    }

    pub fn veilcast(&self) -> Command {
        let mut words = self.wrapper.iter().map(|w| &**w).chain([&*self.binary]);
        let mut command = self.command(words.next().unwrap());
        command.args(words).envs(self.environment.iter().copied());
        command
    }

    /// Runs `ip` or `nft`, and never outside a namespace.
    fn configure(&self, program: &str, line: &str) -> String {
        self.namespace();
        let output = self.command(program).args(line.split_whitespace()).output().unwrap();
        String::from_utf8(succeeded(output).stdout).unwrap()
    }

    /// The flags that put an origin or an edge on the group.
    pub fn multicast_flags(&self) -> String {
        self.namespace();
        format!("--multicast {} --interface {}", Network::GROUP, self.address)
    }

    /// The same for an IPv6 group. It gives the host an address for that.
    pub fn ipv6_multicast_flags(&self) -> String {
        let address = format!("2001:db8::{}", self.address.octets()[3]);
        self.configure("ip", &format!("address replace {address}/64 dev eth0 nodad"));
        format!("--multicast [ff15::7401]:7400 --interface {address}")
    }

    pub fn stop_dropping(&self) {
        self.configure("nft", "flush ruleset");
    }

    /// Drops the incoming UDP packets that match an nftables expression.
    pub fn drop_packets(&self, matching: &str) {
        self.drop_incoming(&format!("meta l4proto udp {matching}"));
    }

    /// Drops whatever comes over its link beyond so many kilobytes a second.
    #[allow(dead_code, reason = "the benchmark uses it")]
    pub fn limit_rate(&self, kilobytes: u32) {
        self.drop_incoming(&format!("iif eth0 limit rate over {kilobytes} kbytes/second"));
    }

    fn drop_incoming(&self, matching: &str) {
        self.configure("nft", "add table inet faults");
        self.configure("nft", "add chain inet faults in { type filter hook input priority 0 ; }");
        self.configure("nft", &format!("add rule inet faults in {matching} counter drop"));
    }

    /// How many packets the last such rule has dropped.
    pub fn dropped_packets(&self) -> u64 {
        let rules = self.configure("nft", "list table inet faults");
        rules.rsplit_once("packets ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
    }

    /// The interface's own count, with every header.
    pub fn sent_bytes(&self) -> u64 {
        let table = fs::read_to_string(format!("/proc/{}/net/dev", self.namespace().0.id()));
        let table = table.unwrap();
        table.split_once("eth0:").unwrap().1.split_whitespace().nth(8).unwrap().parse().unwrap()
    }

    /// Runs `open` within the namespace. A socket that it opens stays there.
    pub fn within<T: Send>(&self, open: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(self.namespace().path()).unwrap();
        let enter = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            open()
        };
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }
}

pub struct Network {
    switch: Host,
    hosts: u8,
}

impl Network {
    pub const GROUP: &str = "239.255.74.1:7400";

    /// `None` without the tools or the privilege.
    pub fn new() -> Option<Self> {
        let probe = "ip link add hub type bridge && ip link add one type veth peer name two \
                     && nft add table ip t && nsenter --version";
        requires("root, unshare, nsenter, ip and nft", &["unshare", "--net", "sh", "-c", probe])?;
        let switch = Host::isolated(Ipv4Addr::UNSPECIFIED);
        switch.configure("ip", "link add hub up type bridge mcast_snooping 0");
        Some(Self { switch, hosts: 0 })
    }

    pub fn add_host(&mut self) -> Host {
        self.hosts += 1;
        let host = Host::isolated(Ipv4Addr::new(192, 0, 2, self.hosts));
        let port = format!("port{}", self.hosts);
        let holder = host.namespace().0.id();
        let pair = format!("link add {port} type veth peer name eth0 netns {holder}");
        self.switch.configure("ip", &pair);
        self.switch.configure("ip", &format!("link set {port} master hub up"));
        host.configure("ip", &format!("address add {}/24 dev eth0", host.address));
        host.configure("ip", "link set eth0 up");
        host.configure("ip", "link set lo up");
        host
    }
}
