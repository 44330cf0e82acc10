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

/// All that a line says of the request.
pub struct Entry {
    before_status: String,
    after_bytes: String,
}

impl Entry {
    pub fn new(request: &Parts, client: IpAddr) -> Self {
        // From a date such as `Sun, 06 Nov 1994 08:49:37 GMT`.
        let now = httpdate::fmt_http_date(SystemTime::now());
        let time = format!("{}:{} +0000", now[5..16].replace(' ', "/"), &now[17..25]);
        let line = format!("{} {} {:?}", request.method, request.uri, request.version);
        let header =
            |name: HeaderName| quoted(request.headers.get(name).map_or(b"-", |it| it.as_bytes()));
        Self {
            before_status: format!("{client} - - [{time}] {}", quoted(line.as_bytes())),
            after_bytes: format!("{} {}", header(REFERER), header(USER_AGENT)),
        }
    }
}

/// A client's text can end neither its field nor its line.
fn quoted(text: &[u8]) -> String {
    let mut escaped = String::new();
    for &byte in text {
        match byte {
            b' '..=b'~' if byte != b'"' && byte != b'\\' => escaped.push(byte.into()),
            _ => escaped.push_str(&format!("\\x{byte:02X}")),
        }
    }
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
        *locked(&self.file) = open(&self.path)?;
        Ok(())
    }

    pub fn write(&self, entry: &Entry, status: u16, bytes: u64) {
        let line = format!("{} {status} {bytes} {}\n", entry.before_status, entry.after_bytes);
        if let Err(error) = locked(&self.file).write_all(line.as_bytes()) {
            self.failing.warn(format_args!("cannot write the access log: {error}"));
        }
    }
}
