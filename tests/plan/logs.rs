//! Access logs: reading them, replaying them, and placing by them.

use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;
use veilcast::logs::{AccessLog, Pacing, Replay};
use veilcast::planning::{Demands, Globs, Packing, Popularity, Size, Tiering};
use veilcast::{Demand, Library, Memory, Request, Settings};

use crate::bytes::seeded_engine;
use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::generated::{Dice, ZipfLog, library, library_of, log_line};
use crate::warnings;

fn read(text: impl AsRef<[u8]>, library: &Library) -> AccessLog {
    AccessLog::read("a log", text.as_ref(), library, None).unwrap()
}

pub fn gzipped(text: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

/// From seconds, clients and paths.
fn replay(requests: &[(u64, usize, &str)], library: &Library, settings: &Settings) -> Replay {
    let text: String =
        requests.iter().map(|&(at, client, path)| log_line(at, client, path)).collect();
    read(text, library).replay(library, settings, Pacing::default()).unwrap()
}

#[test]
fn targets_are_found_as_clients_send_them_and_servers_write_them() {
    let names = ["index.html", "a b+c.txt", "docs/index.html", "cafe\u{301}", "say\"hi\"", "100%"];
    let library = library_of(names.map(|name| (name.to_owned(), 10))).unwrap();
    for (target, name) in [
        ("/", "index.html"),
        ("/?page=2", "index.html"),
        ("/a%20b+c.txt?v=1#top", "a b+c.txt"),
        ("/docs/", "docs/index.html"),
        ("//docs/./x/../index.html", "docs/index.html"),
        ("/caf%C3%a9", "cafe\u{301}"),
        (r"/caf\xC3\xA9", "cafe\u{301}"),
        (r#"/say\"hi\x22"#, "say\"hi\""),
        ("/100%", "100%"),
    ] {
        for (start, prefix) in [("", "/"), ("/my/site", "my/site/"), ("http://example.org", "")] {
            let line = log_line(0, 0, &format!("{start}{target}"));
            let log = AccessLog::read("a log", line.as_bytes(), &library, Some(prefix)).unwrap();
            assert_eq!(log.popularity(), Popularity::from_iter([(name, 1)]), "{line}");
        }
    }
    let text = ["/static/docs/", "/static/100%", "/other/index.html"].map(|it| log_line(0, 0, it));
    let log = read(text.concat(), &library);
    assert_eq!((log.reading().prefix.as_str(), log.reading().requests), ("/static/", 2));
}

#[test]
fn every_line_is_accounted_for_in_any_wrapping() {
    let library = library(&[10, 20]);
    let line = |second, path| log_line(second, 1, path);
    let text = [
        format!("\u{feff}{}", line(5, "/f0")),
        "\n".to_owned(),
        line(3, "/f1").replace(":00:00:03 +0000", ":05:30:03 +0530"),
        "#Fields: date time\n".to_owned(),
        line(4, "/f0").replace(" 200 ", " 304 "),
        line(4, "/f0").replace("GET /f0 HTTP/1.1", r"\x16\x03\x01"),
        line(4, "/absent"),
        line(6, "/f1").replace(" 200 ", " 206 "),
        line(7, "/f1").replace(" 200 ", " 206 "),
        line(9, "/f0").replace("Firefox", &"x".repeat(100_000)),
        line(9, "/f0")[..50].to_owned(),
    ];
    let expected = json!({
        "lines": 11, "requests": 3, "further_ranges": 2, "clients": 1, "seconds": 6, "prefix": "/",
        "malformed": { "count": 2, "first_line": 4 },
        "not_downloads": { "count": 2, "first_line": 5 },
        "unknown_files": { "count": 1, "first_line": 7 },
    });
    let whole = text.concat();
    let joined = text.each_ref().map(|line| gzipped(line.as_bytes()));
    let zipped = gzipped(whole.as_bytes());
    let [crlf, cr] = ["\r\n", "\r"].map(|ending| whole.replace('\n', ending).into_bytes());
    let [little, big] = [u16::to_le_bytes, u16::to_be_bytes]
        .map(|bytes| Vec::from_iter(whole.encode_utf16().flat_map(bytes)));
    for wrapped in [crlf, cr, little, gzipped(&big), zipped.clone(), joined.concat(), whole.into()]
    {
        assert_eq!(json!(read(wrapped, &library).reading()), expected);
    }
    for (bad, phrase) in [
        (&zipped[..5], "breaks off"),
        (b"", "it is empty"),
        (text[6].as_bytes(), "from line 1, are for no file"),
    ] {
        let error = AccessLog::read("a log", bad, &library, None).unwrap_err();
        assert_mentions(&error.to_string(), &[phrase]);
    }
}

#[test]
fn rounds_leave_when_full_or_overdue_and_lru_evicts_the_oldest() {
    let library = library(&[100_000; 8]);
    let settings = Settings::new(3, 2, Memory::T(0));
    let plan = library.plan(&settings).unwrap();
    assert_eq!(plan.cache_folder_bytes / 100_000, 1, "an LRU cache holds one file");
    // Edges 0 and 1 fill a round. Edge 0 then waits in vain, and its two requests share no round.
    let requests = [(0, 0, "/f0"), (0, 1, "/f1"), (5, 0, "/f0"), (90, 0, "/f2"), (90, 0, "/f0")];
    let replay = replay(&requests, &library, &settings);
    assert_eq!((replay.rounds, replay.queries, replay.feeds), (4, 5, 4));
    let alone = plan.costs.alone;
    let full = plan.costs.together;
    assert_eq!(
        [replay.broadcasts.peak(), replay.broadcasts.total()],
        [full + alone, full + 3 * alone]
    );
    assert_eq!(replay.with_packs.total(), replay.broadcasts.total() + 5 * plan.costs.keys);
    let plain = [&replay.no_cache, &replay.cold_lru, &replay.warm_lru].map(|load| load.total());
    assert_eq!(plain, [500_000, 400_000, 200_000]);
}

#[test]
fn a_client_that_plays_a_bundle_asks_for_it_once_and_pinned_files_are_free() {
    let library = library_of(["a/1", "a/2", "b/1", "logo"].map(|name| (name.to_owned(), 900)));
    let mut settings = Settings::new(1, 1, Memory::T(0));
    settings.bundle = Globs::new(["?"]).unwrap();
    settings.pin = Globs::new(["logo"]).unwrap();
    let requests =
        [(0, 0, "/a/1"), (4, 0, "/a/2"), (5, 0, "/logo"), (9, 1, "/a/2"), (7000, 0, "/a/1")];
    let replay = replay(&requests, &library.unwrap(), &settings);
    assert_eq!((replay.requests, replay.pinned, replay.queries), (5, 1, 3));
}

/// Each request has a second to itself, and clients first appear in order, so the rounds that the
/// manual describes are easy to form here.
#[test]
fn the_replay_is_within_five_percent_of_really_delivering_the_log() {
    const DEADLINE: u64 = 6;
    let mut dice = Dice::new(1);
    let engine = seeded_engine(!0);
    let library = library(&dice.sizes(48, 15_000.0, 0.7));
    let mut second = 0;
    let requests = Vec::from_iter((0..90).map(|index| {
        second += 1 + dice.below(3) as u64;
        (second, index % 7, format!("f{}", dice.below(48).min(dice.below(48))))
    }));
    let line =
        |(second, edge, name): &(u64, usize, String)| log_line(*second, *edge, &format!("/{name}"));
    let log = read(String::from_iter(requests.iter().map(line)), &library);
    let mut pacing = Pacing::default();
    pacing.deadline = Duration::from_secs(DEADLINE);

    for case in 0..4 {
        let mut settings = Settings::new(7, 3, Memory::Cache(Size::Share(0.3)));
        match case {
            0 => settings.packing = Packing::SlotSize(Size::Bytes(20_000)),
            1 => settings.private = false,
            2 => (settings.tiers, settings.demands) = (Tiering::AtMost(3), Demands::Files),
            _ => (settings.tiers, settings.popularity) = (Tiering::Auto, log.popularity()),
        }
        let site = engine.prepare(&library, &settings).unwrap();
        let catalog = site.catalog();
        let caches = Vec::from_iter((1..=7).map(|user| engine.place(&site, user, 40).unwrap()));
        let mut sent = 0;
        let mut keys = 0;
        for tier in catalog.tiers().iter().filter(|tier| !tier.is_pinned()) {
            let is_here =
                |it: &&(_, _, String)| catalog.tier_of(catalog.find(&it.2).unwrap()) == tier;
            let mut waiting = Vec::from_iter(requests.iter().filter(is_here));
            while let Some(&&(oldest, ..)) = waiting.first() {
                let in_time = waiting.iter().take(3).take_while(|it| it.0 < oldest + DEADLINE);
                let ask =
                    |it: &(_, usize, String)| caches[it.1].request(&Demand::file(&it.2)).unwrap();
                let batch: Vec<Request> = waiting.drain(..in_time.count()).map(ask).collect();
                sent += engine.deliver(&site, &batch, io::sink()).unwrap().bytes;
                keys += batch.iter().map(|it| it.slots() as u64 * tier.key_bytes()).sum::<u64>();
            }
        }
        let replay = log.replay(&library, &settings, pacing).unwrap();
        for (replayed, real) in [(replay.broadcasts, sent), (replay.with_packs, sent + keys)] {
            let ratio = replayed.total() as f64 / real as f64;
            assert!((ratio - 1.0).abs() < 0.05, "case {case}: {ratio}");
        }
    }
}

#[test]
fn plan_replays_and_plots_a_log_and_place_follows_it() {
    let sandbox = Sandbox::with_library(&[20_000; 60]);
    let log = ZipfLog { files: 60, exponent: 1.2, clients: 50, per_second: 5.0, lines: 2000 };
    let text = [log.text(1), b"nonsense\n".to_vec()].concat();
    sandbox.write("log", &text);
    sandbox.write("log.gz", &gzipped(&text));
    let plan =
        |log: &str| format!("plan --users 6 --active 3 --library lib --cache 30% --log {log}");
    assert_mentions(&warnings(&sandbox, &plan("log")), &["1 line of 2001", "first is line 2001"]);
    assert_mentions(
        &sandbox.ok(&plan("log --svg plot")),
        &["LRU, warm", "peak in 60 s", "key feeds"],
    );
    let svg = String::from_utf8(sandbox.read("plot")).unwrap();
    assert_mentions(&svg, &["<svg", "LRU, warm", "with key packs", "sent in 60 s", "sent so far"]);

    let report = sandbox.json(&plan("log"));
    let mut piped = sandbox.command(&plan("- --json"));
    let piped =
        succeeded(piped.stdin(File::open(sandbox.path("log.gz")).unwrap()).output().unwrap());
    let piped: serde_json::Value = serde_json::from_slice(&piped.stdout).unwrap();
    assert_eq!(piped["replay"], report["replay"]);
    let rounds = |flags| sandbox.json(&plan(flags))["replay"]["rounds"].as_u64().unwrap();
    assert!(rounds("log --deadline 30") < rounds("log --deadline 0") / 2);

    let command = report["recommendation"]["command"].as_str().unwrap().strip_prefix("veilcast ");
    let placed = sandbox.json(&format!("{} --only 1", command.unwrap()));
    assert_eq!(placed["tiers"], report["recommendation"]["tiers"]);
    sandbox.ok("decode SITE/user-1 --name f0 --out copy");
    assert!(sandbox.read("copy") == sandbox.read("lib/f0"));

    assert_mentions(&sandbox.fails(1, &plan("absent")), &["absent"]);
    assert_mentions(&sandbox.fails(1, &plan("log --log-prefix /x")), &["under /x/"]);
    assert_mentions(&sandbox.fails(2, &plan("log --window 0")), &["window"]);
    sandbox.fails(2, &plan("log --svg log"));
    assert!(sandbox.read("log") == text);
}
