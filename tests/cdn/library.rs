//! The CDN as a library, within the test's own process.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use veilcast::net::{
    Edge, EdgeConfig, EdgeCredentials, Error, Multicast, Origin, OriginAddress, OriginConfig,
    OriginCredentials,
};
use veilcast::running::Cancel;
use veilcast::{Engine, Library, Memory, Settings};

use crate::common::{Sandbox, random_bytes};
use crate::support::PATIENCE;

fn file(index: u64) -> Vec<u8> {
    random_bytes(index, 50_000)
}

fn origin_and_two_edges() -> (OriginConfig, [EdgeCredentials; 2]) {
    let library = Library::from_files((0..4).map(|index| (format!("f{index}"), file(index))));
    let settings = Settings::new(2, 2, Memory::T(1));
    let site = Engine::new().prepare(&library.unwrap(), &settings).unwrap();
    let mut credentials = OriginCredentials::generate().unwrap();
    let edges = [1, 2].map(|user| credentials.enroll(user).unwrap());
    (OriginConfig::new(site, credentials), edges)
}

/// Sends the request at once. The closure waits for the body.
fn ask(edge: &Edge, name: &str) -> impl FnOnce() -> Vec<u8> + use<> {
    let mut client = TcpStream::connect(edge.address()).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(client, "GET /files/{name} HTTP/1.0\r\n\r\n").unwrap();
    move || {
        let mut response = Vec::new();
        client.read_to_end(&mut response).unwrap();
        response.split_off(response.windows(4).position(|four| four == b"\r\n\r\n").unwrap() + 4)
    }
}

#[test]
fn one_broadcast_serves_two_edges() {
    let sandbox = Sandbox::new();
    let (mut config, [first, second]) = origin_and_two_edges();
    config.deadline = PATIENCE;
    let origin = Origin::start(config).unwrap();
    let by_name: OriginAddress = format!("localhost:{}", origin.address().port()).parse().unwrap();
    let edges = [
        Edge::start(EdgeConfig::new(origin.address(), first, sandbox.path("1"))).unwrap(),
        Edge::start(EdgeConfig::new(by_name, second, sandbox.path("2"))).unwrap(),
    ];
    assert!(origin.address().ip().is_loopback() && edges[0].address().ip().is_loopback());

    // Enough connections at once that the edge spreads them over its event loops.
    let asked: Vec<_> = (0..12).map(|n| (n % 2, ask(&edges[n % 2], ["f0", "f1"][n % 2]))).collect();
    for (index, body) in asked {
        assert!(body() == file(index as u64));
    }
    let traffic = origin.traffic();
    assert!(traffic.broadcast_bytes < 30_000 && traffic.cache_bytes > 0 && traffic.key_bytes > 0);
    assert_eq!((traffic.http_bytes, traffic.multicast_bytes), (2 * traffic.broadcast_bytes, 0));
    edges.into_iter().try_for_each(Edge::shutdown).and_then(|()| origin.shutdown()).unwrap();
}

#[test]
fn an_edge_that_has_ended_leaves_its_state_to_the_next() {
    let sandbox = Sandbox::new();
    let (mut config, [first, second]) = origin_and_two_edges();
    config.deadline = Duration::ZERO;
    let origin = Origin::start(config).unwrap();
    let config = |credentials: &EdgeCredentials| {
        EdgeConfig::new(origin.address(), credentials.clone(), sandbox.path("state"))
    };
    let ways_to_end: [fn(Edge, Cancel); 3] = [
        |edge, _| edge.shutdown().unwrap(),
        |edge, _| drop(edge),
        |edge, cancel| {
            cancel.cancel();
            edge.wait().unwrap();
        },
    ];
    let mut caches_sent = Vec::new();
    for end in ways_to_end {
        let own = config(&first);
        let cancel = own.cancel.clone();
        let edge = Edge::start(own).unwrap();
        assert!(ask(&edge, "f2")() == file(2));
        assert!(matches!(Edge::start(config(&first)), Err(Error::StateInUse { .. })));
        caches_sent.push(origin.traffic().cache_bytes);
        end(edge, cancel);
    }
    assert_eq!(caches_sent, [caches_sent[0]; 3]);
    let other_user = Edge::start(config(&second)).unwrap().wait();
    assert!(matches!(other_user, Err(Error::ForeignCache { found: 1, expected: 2, .. })));
}

#[test]
fn errors_carry_values_and_name_no_flags() {
    let sandbox = Sandbox::new();
    let refusal = |change: &dyn Fn(&mut OriginConfig)| {
        let mut config = origin_and_two_edges().0;
        change(&mut config);
        let error = Origin::start(config).unwrap_err();
        assert!(!error.to_string().contains("--"), "{error}");
        error
    };
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken: SocketAddr = listener.local_addr().unwrap();
    let error = refusal(&|config| config.address = taken);
    assert!(matches!(error, Error::Listen { address, .. } if address == taken));
    assert!(std::error::Error::source(&error).is_some());
    let error = refusal(&|config| config.deadline = Duration::MAX);
    assert!(matches!(error, Error::Invalid { setting: "deadline", .. }));
    let error = refusal(&|config| config.multicast = Some(Multicast::new(taken, taken.ip())));
    assert!(matches!(error, Error::Invalid { setting: "group", .. }));
    assert!(matches!(refusal(&|config| config.spool = sandbox.path("none")), Error::Io { .. }));

    let [credentials, _] = origin_and_two_edges().1;
    let mut config = EdgeConfig::new(taken, credentials, sandbox.path("state"));
    config.keys = 0;
    assert!(matches!(Edge::start(config), Err(Error::Invalid { setting: "keys", .. })));
    for wrong in ["localhost", "http://localhost:1", "user@localhost:1"] {
        assert!(wrong.parse::<OriginAddress>().is_err(), "{wrong}");
    }
}

#[test]
fn credentials_are_saved_and_never_shown() {
    let sandbox = Sandbox::new();
    let (config, [_, edge]) = origin_and_two_edges();
    config.credentials.save(sandbox.path("origin")).unwrap();
    edge.save(sandbox.path("edge")).unwrap();
    let origin = OriginCredentials::open(sandbox.path("origin")).unwrap();
    assert_eq!([2, 3].map(|user| origin.is_enrolled(user)), [true, false]);
    assert_eq!(origin.certificate_pem(), config.credentials.certificate_pem());
    assert_eq!(EdgeCredentials::open(sandbox.path("edge")).unwrap().user(), 2);
    let mixed_up = EdgeCredentials::open(sandbox.path("origin"));
    assert!(matches!(mixed_up, Err(Error::NotEdgeCredentials { .. })));
    assert_eq!(
        format!("{origin:?} {edge:?}"),
        "OriginCredentials { edges: 2, .. } EdgeCredentials { user: 2, .. }"
    );
}
