//! The speeds in `docs/web.md` and `docs/cdn.md`. Everything runs in network namespaces that have no
//! link out, which takes root.
//!
//! ```text
//! cargo bench --bench cdn -- first-byte    the first byte of a large miss, against its last
//! cargo bench --bench cdn -- filling       a miss while another edge is being filled
//! cargo bench --bench cdn -- kept          kept files, against nginx
//! cargo bench --bench cdn -- arrivals      32 edges whose clients come at random, against their plan
//! cargo bench --bench cdn -- uneven        the same, with a quarter of them five times as busy
//! cargo bench --bench cdn -- hurried       the same, with too little time between feeds
//! cargo bench --bench cdn -- weak          misses beside an edge that is lossy, slow or frozen
//! cargo bench --bench cdn -- page          a page in Chromium, beside an idle edge
//! ```

#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

#[path = "../../tests/common/mod.rs"]
mod common;
#[path = "../../tests/common/generated.rs"]
mod generated;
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
#[cfg(target_os = "linux")]
mod waiting;

use median::median;

#[cfg(target_os = "linux")]
fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|it| !it.starts_with("--")).collect();
    type Task = fn(&support::Host) -> Option<()>;
    let tasks: [(&str, Task); 8] = [
        ("first-byte", misses::first_byte),
        ("filling", misses::filling),
        ("kept", kept::run),
        ("arrivals", |_| waiting::arrivals(&support::Scenario::of_32_edges(1))),
        ("uneven", |_| waiting::arrivals(&support::Scenario::of_32_edges(5))),
        ("hurried", waiting::hurried),
        ("weak", waiting::weak),
        ("page", waiting::page),
    ];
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
