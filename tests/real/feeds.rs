//! `feed` and `fill`, through the real binary.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::{Sandbox, assert_mentions, not_run, succeeded};
use crate::forge;
use crate::support::{CACHE, failure, keys_used_once};

impl Sandbox {
    /// A site with no caches, and its feeds `feed` and `key-feed`.
    pub fn fed(sizes: &[usize]) -> Self {
        let sandbox = Self::placed(sizes, "--only none");
        sandbox.ok("feed lib --site site --out feed");
        sandbox.ok("feed lib --site site --for-keys --out key-feed");
        sandbox
    }
}

#[test]
fn a_user_needs_nothing_but_the_feed() {
    let server = Sandbox::fed(&[400_000, 300_000, 5]);
    assert!(server.size("key-feed") < server.size("feed") * 51 / 100);
    let user = Sandbox::new();
    let feed = server.path("feed");
    succeeded(
        user.shell(&format!("cat {} | \"$0\" fill cache - --user 2 --keys 2", feed.display())),
    );
    user.ok("request cache f1 --out request");
    server.write("request", &user.read("request"));
    server.deliver();
    user.write("broadcast", &server.read("broadcast"));
    assert_eq!(user.json("decode cache broadcast --out got")["verified_by_stripe"], true);
    assert!(user.read("got") == server.read("lib/f1"));

    let mode = |path: &str| fs::metadata(user.path(path)).unwrap().permissions().mode() & 0o777;
    assert_eq!(["cache", "cache/digests", "cache/ledger"].map(mode), [0o700, 0o600, 0o600]);
    let filled = user.json(&format!("fill cache {} --keys 3", server.path("key-feed").display()));
    assert_eq!(["added", "freed", "keys_left"].map(|field| filled[field].clone()), [3, 1, 4]);
    for (path, kind) in [("cache", "cache"), ("cache/digests", "digests")] {
        assert_eq!(user.json(&format!("verify {path}"))["kind"], kind);
    }
    assert_eq!(server.json("verify key-feed")["for_keys"], true);
}

#[test]
fn a_refusal_names_its_cause_and_changes_nothing() {
    let sandbox = Sandbox::fed(&[3000; 3]);
    sandbox.ok(&format!("fill {CACHE} feed --user 1"));
    sandbox.ok("place lib --out other --users 3 --active 2 --t 0 --only none");
    sandbox.ok("feed lib --site other --out foreign");
    let good = sandbox.read("feed");
    sandbox.write("short", &good[..good.len() - 9]);
    sandbox.write("forged", &good);
    sandbox.edit("forged", |feed| {
        *feed.iter_mut().nth_back(100).unwrap() ^= 1;
        forge::reseal(feed);
    });
    let before = sandbox.snapshot("");
    for (status, line, phrase) in [
        (2, "fill new feed", "give --user J"),
        (2, "fill new feed --user 4", "no user 4"),
        (2, "fill - feed --user 1", "a cache is a folder"),
        (1, "fill new key-feed --user 1", "without --for-keys"),
        (1, "fill new short --user 1", "cut short"),
        (1, "fill new forged --user 1", "\"f2\" fails its hash"),
        (1, "fill new foreign --user 1 --catalog site/catalog.json", "another placement"),
        (1, "fill new site/stamps --user 1", "not a feed"),
        (1, "fill lib feed --user 1", "not a cache"),
        (1, "fill site feed", "did you mean site/user-1"),
        (1, "fill site/user-1 feed --user 2", "cache of user 1"),
        (1, "fill site/user-1 forged", "forged"),
        (1, "fill site/user-1 foreign", "another placement"),
        (1, "fill site/user-1 feed --keys 70000", "exceed the limit"),
        (1, "feed lib --site site --out lib/f0", "library's files"),
        (1, "feed lib --site site --out site/user-1/digests", "cache's own files"),
    ] {
        assert_mentions(&sandbox.fails(status, line), &[phrase]);
        assert!(sandbox.snapshot("") == before && sandbox.temporaries().is_empty(), "{line}");
    }
    assert_mentions(
        &failure(sandbox.shell("cat short | \"$0\" fill site/user-1 -")),
        &["cut short"],
    );
}

#[test]
fn lost_or_damaged_digests_stop_decoding_until_a_feed_mends_them() {
    let sandbox = Sandbox::fed(&[3000; 3]);
    sandbox.ok(&format!("fill {CACHE} feed --user 1"));
    sandbox.ask("f0");
    let (digests, decode) =
        (format!("{CACHE}/digests"), format!("decode {CACHE} broadcast --out got"));
    sandbox.edit(&digests, |bytes| *bytes.iter_mut().nth_back(9).unwrap() ^= 1);
    assert_mentions(&sandbox.fails(1, &decode), &[&digests, "from a feed"]);
    fs::remove_file(sandbox.path(&digests)).unwrap();
    assert_mentions(&sandbox.fails(1, &decode), &["digests are gone", "from a feed"]);
    sandbox.ok(&format!("fill {CACHE} key-feed --keys 0"));
    assert_eq!(sandbox.decode(), sandbox.read("lib/f0"));
}

#[test]
fn the_servers_keys_are_spent_last_and_with_a_warning() {
    let sandbox = Sandbox::placed(&[3000; 3], "--only 1");
    sandbox.ok("feed lib --site site --for-keys --out feed");
    let warning = sandbox.warnings(&format!("fill {CACHE} feed --keys 2"));
    assert_mentions(&warning, &["the server drew 1 unspent key"]);
    let ask = |file| sandbox.warnings(&format!("request {CACHE} {file} --out request"));
    assert_eq!(ask("f0"), "");
    assert_mentions(&ask("f1"), &["drawn by the server"]);
}

#[test]
fn fills_and_requests_at_once_lose_no_key_and_spend_none_twice() {
    let sandbox = Sandbox::fed(&[3000; 6]);
    sandbox.ok(&format!("fill {CACHE} feed --user 1 --keys 6"));
    let lines = (0..6).flat_map(|n| {
        [format!("fill {CACHE} key-feed --keys 2"), format!("request {CACHE} f{n} --out r{n}")]
    });
    let children: Vec<_> = lines.map(|line| sandbox.spawn(&line)).collect();
    children.into_iter().for_each(|child| _ = succeeded(child.wait_with_output().unwrap()));
    assert_eq!(
        keys_used_once(&(0..6).map(|n| sandbox.read(format!("r{n}"))).collect::<Vec<_>>()),
        6
    );
    assert_eq!((sandbox.status(), sandbox.key_files().len()), ((12, 6, 0), 18));
    sandbox.fetch("f3");
}

#[test]
fn hundreds_of_keys_take_one_pass_few_files_and_little_memory() {
    let sandbox = Sandbox::new();
    if !sandbox.shell("command time -f %M true").status.success() {
        return not_run("the peak memory of fill, which is read with GNU time");
    }
    // The keys of the first take 380 MiB in all, and a band of the second's slots is 300 MiB.
    for (slots, slot_bytes, keys, flags) in [
        (2, 1 << 20, 400, "--users 25 --active 25 --t 2"),
        (300, 1 << 20, 2, "--users 3 --active 2 --t 0"),
        (3, 300_000, 300, "--users 3 --active 2 --t 2 --scheme virtual-users --demands files"),
    ] {
        let sandbox = Sandbox::with_library(&vec![200; slots]);
        for file in 0..slots {
            let sparse = fs::File::options().write(true).open(sandbox.path(format!("lib/f{file}")));
            sparse.unwrap().set_len(slot_bytes).unwrap();
        }
        sandbox.ok(&format!("place lib --out site --only none {flags}"));
        succeeded(sandbox.shell(&format!(
            "ulimit -n 40 && \"$0\" feed lib --site site --out - | \
             command time -o peak -f %M \"$0\" fill {CACHE} - --user 1 --keys {keys} --threads 32"
        )));
        let peak: u64 = String::from_utf8(sandbox.read("peak")).unwrap().trim().parse().unwrap();
        assert!(peak < 256 << 10, "{flags}: {peak} KiB");
        assert_eq!(sandbox.status(), (keys, 0, 0));
        sandbox.fetch("f1");
    }
}

#[test]
fn many_keys_are_stored_with_a_few_flushes() {
    let sandbox = Sandbox::placed(&[900; 3], "--only none");
    let is_local = "stat -f -c %T . | grep -Eq 'ext|xfs|btrfs|overlay'";
    if !sandbox.can(&format!("strace -o /dev/null true && {is_local}"), "counting flushes") {
        return;
    }
    sandbox.ok("feed lib --site site --out feed");
    let flushes = |cache: &str, keys: usize| {
        let fill = format!("fill {cache} feed --user 1 --keys {keys}");
        succeeded(sandbox.shell(&format!("strace -f -o trace -e fsync,syncfs \"$0\" {fill}")));
        String::from_utf8(sandbox.read("trace")).unwrap().matches("sync").count()
    };
    assert!(flushes("many", 300) < flushes("few", 8));
}

#[test]
fn a_ceiling_on_memory_holds_for_fill() {
    let sandbox = Sandbox::placed(&[1 << 20; 60], "--only none");
    if !sandbox.shell("command time -f %M true").status.success() {
        return not_run("the peak memory of fill, which is read with GNU time");
    }
    sandbox.ok("feed lib --site site --out feed");
    let peak_mib = |cache: &str, flags: &str| {
        let fill = format!("fill {cache} feed --user 1 --backend cpu {flags}");
        succeeded(sandbox.shell(&format!("command time -o peak -f %M \"$0\" {fill}")));
        String::from_utf8(sandbox.read("peak")).unwrap().trim().parse::<u64>().unwrap() >> 10
    };
    let free = peak_mib("free", "--keys 40");
    let held = peak_mib("held", "--keys 40 --ram 16MiB");
    assert!(held < 40 && free > 60, "{held} MiB with the ceiling, and {free} without");
    assert!(sandbox.fails(2, "fill cache feed --user 1 --ram 5%").contains("128MiB"));
}
