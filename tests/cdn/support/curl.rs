//! The ordinary HTTP client.

use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;
use std::process::{Child, Command};

use super::{Host, PATIENCE};

/// A call that is under way. Dropping it hangs up.
pub struct Curl {
    child: Child,
    output: std::fs::File,
}

pub struct Response {
    /// 0 if there was none, or it was cut short.
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Curl {
    pub fn command(host: &Host) -> Command {
        let mut command = host.command("curl");
        command.args(["--disable", "--silent", "--noproxy", "*", "--globoff", "--path-as-is"]);
        command.args(["--header", "Expect:", "--max-time", &PATIENCE.as_secs().to_string()]);
        command
    }

    pub fn start(mut command: Command) -> Self {
        let output = tempfile::tempfile().unwrap();
        let child = command.arg("--include").stdout(output.try_clone().unwrap()).spawn().unwrap();
        Self { child, output }
    }

    /// What has come so far, with the head.
    pub fn received(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.output.metadata().unwrap().len() as usize];
        self.output.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    }

    pub fn response(mut self) -> Response {
        let succeeded = self.child.wait().unwrap().success();
        let mut bytes = Vec::new();
        self.output.rewind().and_then(|()| self.output.read_to_end(&mut bytes)).unwrap();
        let end = bytes.windows(4).position(|four| four == b"\r\n\r\n").filter(|_| succeeded);
        let body = bytes.split_off(end.map_or(0, |end| end + 4));
        let head = String::from_utf8(bytes).unwrap();
        Response { status: head.split(' ').nth(1).map_or(0, |s| s.parse().unwrap()), head, body }
    }
}

impl Drop for Curl {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(": "));
        fields.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The status line and the headers, sorted, and without the date.
    pub fn head(&self) -> Vec<&str> {
        let mut lines: Vec<_> =
            self.head.lines().filter(|line| !line.starts_with("date:")).collect();
        lines.sort_unstable();
        lines
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}
