//! The demo's HTTP client, which asks an edge on loopback as any other client would.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use veilcast::reports::Name;

/// For any one step. All the edges ask together, so the origin never waits for its deadline.
pub const PATIENCE: Duration = Duration::from_secs(600);
const OK: &str = "200 OK";

/// The status, and the body, which ends with the connection.
fn get(edge: SocketAddr, path: &str) -> io::Result<(String, impl Read + use<>)> {
    let mut stream = TcpStream::connect(edge)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let request = format!("GET {path} HTTP/1.1\r\nHost: {edge}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes())?;
    let mut response = BufReader::new(stream);
    let mut head = (&mut response).lines();
    let first = head.next().ok_or(io::ErrorKind::UnexpectedEof)??;
    while !head.next().ok_or(io::ErrorKind::UnexpectedEof)??.is_empty() {}
    Ok((first.trim_start_matches("HTTP/1.1 ").to_owned(), response))
}

pub fn wait_until_healthy(edge: SocketAddr) -> io::Result<()> {
    let start = Instant::now();
    while get(edge, "/health")?.0 != OK {
        if start.elapsed() > PATIENCE {
            return Err(io::ErrorKind::TimedOut.into());
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// The bytes that an edge serves for a file.
pub fn file(edge: SocketAddr, name: &Name) -> io::Result<impl Read + use<>> {
    let encoded = percent_encode(name.as_bytes(), NON_ALPHANUMERIC);
    let (status, body) = get(edge, &format!("/files/{encoded}"))?;
    if status != OK {
        return Err(io::Error::other(format!("it says {status}")));
    }
    Ok(body)
}
