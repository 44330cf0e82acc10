//! A line for each request, in the Combined format.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;

use axum::http::HeaderName;
use axum::http::header::{REFERER, USER_AGENT};
use axum::http::request::Parts;

use crate::net::error::{Error, Result};
use crate::net::retry::Reminder;
use crate::net::system::locked;
use crate::running::Guard;

pub struct AccessLog {
    path: PathBuf,
    file: Mutex<File>,
    failing: Reminder,
}

/// All that a line says of the request: what stands before the status, and what after the bytes.
pub struct Entry(String, String);

impl Entry {
    pub fn new(request: &Parts, client: IpAddr) -> Self {
        // From a date such as `Sun, 06 Nov 1994 08:49:37 GMT`.
        let now = httpdate::fmt_http_date(SystemTime::now());
        let time = format!("{}:{} +0000", now[5..16].replace(' ', "/"), &now[17..25]);
        let line = format!("{} {} {:?}", request.method, request.uri, request.version);
        let header =
            |name: HeaderName| quoted(request.headers.get(name).map_or(b"-", |it| it.as_bytes()));
        let before = format!("{client} - - [{time}] {}", quoted(line.as_bytes()));
        Self(before, format!("{} {}", header(REFERER), header(USER_AGENT)))
    }
}

/// A client's text can end neither its field nor its line.
fn quoted(text: &[u8]) -> String {
    let escaped = text.iter().fold(String::new(), |mut escaped, &byte| {
        match byte {
            b' '..=b'~' if byte != b'"' && byte != b'\\' => escaped.push(byte.into()),
            _ => escaped.push_str(&format!("\\x{byte:02X}")),
        }
        escaped
    });
    format!("\"{escaped}\"")
}

fn open(path: &Path) -> Result<File> {
    Guard::new().check(path)?;
    let opened = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
    opened.map_err(Error::cannot(format!("open {}", path.display())))
}

impl AccessLog {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            file: Mutex::new(open(path)?),
            failing: Reminder::default(),
        })
    }

    pub fn reopen(&self) -> Result<()> {
        open(&self.path).map(|file| *locked(&self.file) = file)
    }

    pub fn write(&self, Entry(before, after): &Entry, status: u16, bytes: u64) {
        let line = format!("{before} {status} {bytes} {after}\n");
        if let Err(error) = locked(&self.file).write_all(line.as_bytes()) {
            self.failing.warn(format_args!("cannot write the access log: {error}"));
        }
    }
}
