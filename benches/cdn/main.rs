//! The speeds in `docs/web.md`. Everything runs in a network namespace that has only loopback, which
//! takes root.
//!
//! ```text
//! cargo bench --bench cdn -- first-byte    the first byte of a large miss, against its last
//! cargo bench --bench cdn -- filling       a miss while another edge is being filled
//! cargo bench --bench cdn -- kept          kept files, against nginx
//! ```

#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

#[path = "../../tests/common/mod.rs"]
mod common;
#[cfg(target_os = "linux")]
mod kept;
#[path = "../common/median.rs"]
mod median;
#[cfg(target_os = "linux")]
mod misses;
#[cfg(target_os = "linux")]
#[allow(dead_code, unused_imports, reason = "shared with the tests")]
#[path = "../../tests/cdn/support/mod.rs"]
mod support;

use median::median;

#[cfg(target_os = "linux")]
fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|it| !it.starts_with("--")).collect();
    type Task = fn(&support::Host) -> Option<()>;
    let tasks: [(&str, Task); 3] =
        [("first-byte", misses::first_byte), ("filling", misses::filling), ("kept", kept::run)];
    let Some(host) = support::Host::alone() else { return };
    for (name, task) in tasks {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            task(&host);
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn main() {
    common::not_run("the CDN's benchmark needs Linux's network namespaces");
}
