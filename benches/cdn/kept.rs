//! Kept files under wrk's load, beside nginx with `sendfile` and a worker for each core.

use crate::common::{Sandbox, succeeded};
use crate::median;
use crate::support::{Cdn, Host, Nginx, requires};

const FILES: usize = 64;
const ROUNDS: usize = 7;

fn requests_per_second(cdn: &Cdn, host: &Host, url: &str) -> f64 {
    let mut wrk = host.command("wrk");
    wrk.args(["-t2", "-c32", "-d2s", "-s"]).arg(cdn.sandbox.path("files.lua")).arg(url);
    let report = String::from_utf8(succeeded(wrk.output().unwrap()).stdout).unwrap();
    assert!(!report.contains("Non-2xx") && !report.contains("errors"), "{report}");
    report
        .split_once("Requests/sec:")
        .unwrap()
        .1
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

pub fn run(host: &Host) -> Option<()> {
    requires("wrk", &["sh", "-c", "command -v wrk"])?;
    println!("kept files   nginx, a second   the edge   ratio");
    for size in [1 << 20, 16 << 10] {
        let cdn = Cdn::new(Sandbox::with_library(&[size; FILES]), 2, "--active 2 --t 1")?;
        let script = format!(
            "request = function() return wrk.format(nil, '/f' .. math.random(0, {})) end",
            FILES - 1
        );
        cdn.sandbox.write("files.lua", script.as_bytes());
        let _nginx = Nginx::start(&cdn.sandbox, host)?;
        let origin = cdn.origin_on(host, "--deadline 0");
        let edge = cdn.start_edge(host, 1, &origin.address, "--at-root --keys 100").ready();
        cdn.fetch_together((0..FILES).map(|index| (&edge, format!("f{index}"))));

        // In turns, since the machine's speed drifts.
        let round = |_| [Nginx::URL, &edge.url("")].map(|url| requests_per_second(&cdn, host, url));
        let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(round).collect();
        let [theirs, ours] =
            [0, 1].map(|which| median(rounds.iter().map(|it| it[which]).collect()));
        let ratio = median(rounds.iter().map(|[theirs, ours]| ours / theirs).collect());
        println!("{:6} KiB {theirs:17.0} {ours:10.0} {ratio:7.2}", size >> 10);
    }
    Some(())
}
