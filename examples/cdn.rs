//! An origin and two edges on loopback: `cargo run --example cdn`.

use std::io::{Read, Write};
use std::net::TcpStream;

use veilcast::net::{Edge, EdgeConfig, Origin, OriginConfig, OriginCredentials};
use veilcast::{Engine, Library, Memory, Settings};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let files = [("a", vec![1; 300_000]), ("b", vec![2; 290_000]), ("c", vec![3; 280_000])];
    let library = Library::from_files(files.clone())?;
    let site = Engine::new().prepare(&library, &Settings::new(2, 2, Memory::T(1)))?;

    // The origin lets in the edges that are enrolled. All listen on free ports of loopback.
    let mut credentials = OriginCredentials::generate()?;
    let enrolled = [credentials.enroll(1)?, credentials.enroll(2)?];
    let origin = Origin::start(OriginConfig::new(site, credentials))?;

    // Each edge fetches its cache and its keys into a folder of its own.
    let folder = tempfile::tempdir()?;
    let mut edges = Vec::new();
    for credentials in enrolled {
        let state = folder.path().join(format!("edge-{}", credentials.user()));
        edges.push(Edge::start(EdgeConfig::new(origin.address(), credentials, state))?);
    }

    // A client of each edge asks for a file, and one broadcast answers both edges.
    let mut clients = Vec::new();
    for (edge, (name, _)) in edges.iter().zip(&files) {
        let mut client = TcpStream::connect(edge.address())?;
        write!(client, "GET /files/{name} HTTP/1.0\r\n\r\n")?;
        clients.push(client);
    }
    for (mut client, (_, original)) in clients.into_iter().zip(&files) {
        let mut response = Vec::new();
        client.read_to_end(&mut response)?;
        assert!(response.starts_with(b"HTTP/1.0 200") && response.ends_with(original));
    }
    println!("{} bytes of broadcast delivered two files", origin.traffic().broadcast_bytes);

    edges.into_iter().try_for_each(Edge::shutdown)?;
    Ok(origin.shutdown()?)
}
