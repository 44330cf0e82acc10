//! The web server that an edge is compared with.

use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{Curl, Host, requires, wait_until};
use crate::common::Sandbox;

/// It serves the sandbox's `lib`, with the types that it is installed with.
pub struct Nginx {
    child: Child,
    host: Host,
}

impl Nginx {
    /// The host is the caller's own, so the port is free.
    pub const URL: &str = "http://127.0.0.1:8081";

    pub fn start(sandbox: &Sandbox, host: &Host) -> Option<Self> {
        requires("nginx", &["nginx", "-v"])?;
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path nginx-temp;"))
            .concat();
        let config = format!(
            "daemon off; user root; worker_processes auto; pid nginx.pid; events {{}}
             http {{
                 include /etc/nginx/mime.types; default_type application/octet-stream;
                 sendfile on; tcp_nopush on; open_file_cache max=1000; access_log off;
                 keepalive_requests 1000000; {temporary}
                 server {{ listen 127.0.0.1:8081 reuseport; root lib; index index.html index.htm; }}
             }}"
        );
        sandbox.write("nginx.conf", config.as_bytes());
        let mut command = host.command("nginx");
        command.arg("-p").arg(sandbox.path("")).args(["-c", "nginx.conf", "-e", "nginx.log"]);
        let nginx =
            Self { child: command.stdout(Stdio::null()).spawn().unwrap(), host: host.clone() };
        wait_until("nginx listens", || nginx.get("/", &[]).status != 0);
        Some(nginx)
    }

    pub fn get(&self, path: &str, flags: &[&str]) -> super::Response {
        let mut command = Curl::command(&self.host);
        command.args(flags).arg(format!("{}{path}", Self::URL));
        Curl::start(command).response()
    }
}

impl Drop for Nginx {
    /// Killing it outright would leave its workers behind.
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        let _ = self.child.wait();
    }
}
