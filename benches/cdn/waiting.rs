//! How long clients wait because of other edges: busy ones, weak ones and idle ones.

use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::common::{Sandbox, succeeded};
use crate::median;
use crate::support::{Cdn, Deployment, Host, MIB, Network, Scenario, requires};

/// Stocks run out in little more time than a feed takes.
pub fn hurried(_: &Host) -> Option<()> {
    arrivals(&Scenario { per_second: 32.0, seconds: 80.0, ..Scenario::of_32_edges(1) })
}

pub fn arrivals(scenario: &Scenario) -> Option<()> {
    let it = scenario.run()?;
    println!("{} requests a second, through {} feeds", scenario.per_second, it.feeds);
    println!("  the total, against the plan's          {:.3}", it.sent / it.planned);
    println!("  the total, against warm LRU's          {:.3}", it.sent / it.lru);
    println!("  the origin's count, against the wire's {:.3}", it.counted);
    println!("  feeds, against their size              {:.3}", it.feed_cost);
    println!("  the fullest disk, against its budget   {:.3}", it.fullest);
    println!("  a miss: median, 99%, longest           {:.2?} s", it.misses);
    println!("  a broadcast on the wire                {:.2} s", it.on_the_wire);
    Some(())
}

/// Each of four edges has one client, which fetches files of 2 MiB one after another. Spells with a
/// fault take turns with spells without.
pub fn weak(_: &Host) -> Option<()> {
    const SPELL: Duration = Duration::from_secs(5);
    const TURNS: usize = 3;
    let mut network = Network::new()?;
    let cdn = Cdn::new(Sandbox::with_library(&[2 * MIB as usize; 8]), 4, "--active 4 --t 1")?;
    let mut ours = Deployment::by_default(cdn, &mut network, 4);
    // Enough keys that no refill falls within the runs.
    let flags = |user: usize| format!("--keys 400 --keep 0 {}", ours.hosts[user].multicast_flags());
    let started = [1, 2, 3, 4].map(|user| ours.start_edge_with(user as u32, &flags(user)));
    ours.edges = started.into_iter().map(|edge| edge.ready()).collect();
    let ours = &ours;
    let of_the_others = |meanwhile: &dyn Fn()| {
        let end = Instant::now() + SPELL;
        let client = move |edge: usize| {
            let names = (edge..).map(|file| format!("f{}", file % 8));
            let names = names.take_while(|_| Instant::now() < end);
            Vec::from_iter(names.map(|name| ours.time_a_fetch(edge, &name)))
        };
        thread::scope(|scope| {
            let [_weak, others @ ..] = [0, 1, 2, 3].map(|edge| scope.spawn(move || client(edge)));
            meanwhile();
            let times =
                Vec::from_iter(others.into_iter().flat_map(|client| client.join().unwrap()));
            ours.hosts[1].stop_dropping();
            ours.edges[0].signal(Signal::CONT);
            times
        })
    };
    println!("one edge of four           the others' median: before   meanwhile   ratio");
    let faults: [(&str, &dyn Fn()); 3] = [
        ("loses 45% of its packets", &|| ours.hosts[1].drop_packets("numgen random mod 100 < 45")),
        ("has a link of 10 Mbit/s", &|| ours.hosts[1].limit_rate(1250)),
        ("freezes", &|| ours.edges[0].signal(Signal::STOP)),
    ];
    for (what, fault) in faults {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..TURNS {
            times[0].extend(of_the_others(&|| ()));
            times[1].extend(of_the_others(fault));
        }
        let [usual, seconds] = times.map(median);
        println!("{what:44} {usual:6.3} s {seconds:9.3} s {:7.2}", seconds / usual);
    }
    Some(())
}

/// The time is the page's own, from its first request to its `load` event.
pub fn page(host: &Host) -> Option<()> {
    requires("chromium", &["chromium", "--version"])?;
    let sandbox = Sandbox::new();
    let mut page = String::from(
        "<!doctype html><body onload='document.title = `took ${performance.now()} ms`'>",
    );
    for asset in 0..30 {
        let image = format!("<svg xmlns='http://www.w3.org/2000/svg'><!--{asset:20000}--></svg>");
        sandbox.write(format!("lib/{asset}.svg"), image.as_bytes());
        page += &format!("<img src='{asset}.svg'>");
    }
    sandbox.write("lib/index.html", page.as_bytes());
    let cdn = Cdn::new(sandbox, 2, "--active 2 --t 1 --one-per-slot")?;
    let origin = cdn.origin_on(host, "");
    let [_idle, edge] = [1, 2].map(|user| cdn.start_edge(host, user, &origin.address, "").ready());
    let flags = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-sync \
                 --disable-background-networking --disable-component-update --user-data-dir=profile";
    let mut chromium = host.command("chromium");
    chromium.args(flags.split_whitespace()).arg("--dump-dom").arg(edge.url("/files/index.html"));
    chromium.env("HOME", cdn.sandbox.path("")).current_dir(cdn.sandbox.path(""));
    let dom = String::from_utf8(succeeded(chromium.output().unwrap()).stdout).unwrap();
    let millis: f64 = dom.split_once("<title>took ")?.1.split(' ').next()?.parse().ok()?;
    let requests = edge.metric("requests_total");
    println!(
        "a page with 30 assets, beside an idle edge: {:.2} s for {requests} requests",
        millis / 1e3
    );
    Some(())
}
