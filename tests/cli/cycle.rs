//! Place, request, deliver and decode.

use std::fs;
use std::process::Stdio;

use crate::common::{Sandbox, assert_mentions, not_run, succeeded};

const SIZES: [usize; 5] = [700_000, 690_001, 400_000, 250_000, 1];

/// A site for (6,3) in which users 1, 4 and 6 have asked for f1, f4 and f0.
fn asked(flags: &str) -> Sandbox {
    let sandbox = Sandbox::with_library(&SIZES);
    sandbox.ok(&format!("place lib --out site --users 6 --active 3 --only 1,4,6 {flags}"));
    for (user, file) in [(1, 1), (4, 4), (6, 0)] {
        sandbox.ok(&format!("request site/user-{user} f{file} --out r{user}"));
    }
    sandbox
}

const DELIVER: &str = "deliver lib r1 r4 r6 --site site";

#[test]
fn caches_decode_with_the_library_and_the_site_deleted() {
    for flags in [
        "--t 2",
        "--t 1 --scheme mds",
        "--scheme single-message",
        "--t 2 --scheme privacy-keys",
        "--t 2 --scheme virtual-users --demands files",
        "--cache 40% --scheme uncoded",
        "--cache 60% --no-privacy",
    ] {
        let sandbox = asked(flags);
        for user in [1, 4, 6] {
            fs::rename(
                sandbox.path(format!("site/user-{user}")),
                sandbox.path(format!("moved-{user}")),
            )
            .unwrap();
        }
        sandbox.ok(&format!("{DELIVER} --out broadcast"));
        let originals = [1, 4, 0].map(|file| sandbox.read(format!("lib/f{file}")));
        for folder in ["lib", "site"] {
            fs::remove_dir_all(sandbox.path(folder)).unwrap();
        }
        for (user, original) in [1, 4, 6].into_iter().zip(originals) {
            sandbox.ok(&format!("decode moved-{user} broadcast --out got"));
            assert!(sandbox.read("got") == original, "user {user} with {flags}");
        }
    }
}

#[test]
fn a_later_placement_adds_users_who_share_a_broadcast() {
    let sandbox = asked("--t 1");
    sandbox.ok("place lib --out site --users 6 --active 3 --t 1 --only 2");
    sandbox.ok("place lib --out elsewhere --users 6 --active 3 --t 1 --only 3 --backend reference");
    sandbox.ok("request site/user-2 f2 --out r2");
    sandbox.ok("request elsewhere/user-3 f3 --out r3");
    sandbox.ok("deliver lib r1 r2 r3 --site site --out broadcast");
    for (cache, file) in [("site/user-1", "f1"), ("site/user-2", "f2"), ("elsewhere/user-3", "f3")]
    {
        sandbox.ok(&format!("decode {cache} broadcast --out got"));
        assert!(sandbox.read("got") == sandbox.read(format!("lib/{file}")));
    }
}

#[test]
fn a_broadcast_is_the_same_on_every_kernel() {
    let sandbox = asked("--t 1");
    sandbox.ok(&format!("{DELIVER} --out expected --backend reference"));
    for (kernel, threads) in sandbox.json("backends")["kernels"].as_array().unwrap().iter().zip(1..)
    {
        let kernel = kernel.as_str().unwrap();
        let report = sandbox.json(&format!(
            "{DELIVER} --out broadcast --kernel {kernel} --threads {threads} --verify"
        ));
        assert_eq!(report["work"]["backend"], format!("cpu ({kernel})"));
        assert_eq!(report["work"]["verified_stripes"], report["work"]["stripes"]);
        assert!(sandbox.read("broadcast") == sandbox.read("expected"), "{kernel}");
    }
}

#[test]
fn a_broadcast_goes_through_a_pipe() {
    let sandbox = asked("--t 1");
    let mut deliver =
        sandbox.command(&format!("{DELIVER} --out -")).stdout(Stdio::piped()).spawn().unwrap();
    let decode = sandbox
        .command("decode site/user-4 - --out -")
        .stdin(deliver.stdout.take().unwrap())
        .output();
    assert_eq!(succeeded(decode.unwrap()).stdout, sandbox.read("lib/f4"));
    assert!(deliver.wait().unwrap().success(), "even a one-byte file reads the pipe to its end");
}

#[test]
fn a_combination_is_requested_and_verified() {
    let sandbox = Sandbox::new();
    sandbox.write("lib/a:1.bin", &[1, 2, 0x80]);
    sandbox.write("lib/b.bin", &[1, 1]);
    sandbox.ok("place lib --out site --users 3 --active 2 --t 1 --one-per-slot");
    sandbox.ok("request site/user-2 --combine 3:a:1.bin --combine 0x07:b.bin --out r");
    sandbox.ok("deliver lib r --site site --out broadcast");
    sandbox.ok("decode site/user-2 broadcast --out got");
    assert_eq!(sandbox.read("got"), [3 ^ 7, 6 ^ 7, 0x9d]);
}

#[test]
fn shards_decode_in_any_order() {
    let sandbox = asked("--t 1");
    for index in 1..=3 {
        sandbox.ok(&format!("{DELIVER} --shard {index}/3 --out s{index}"));
    }
    assert_mentions(&sandbox.fails(1, "decode site/user-6 s3 s1 --out got"), &["2/3 is missing"]);
    assert_mentions(&sandbox.fails(2, &format!("{DELIVER} --shard 0/3 --out got")), &["0/3"]);
    assert!(!sandbox.exists("got"));
    sandbox.ok("decode site/user-6 s3 s1 s2 --out got");
    assert!(sandbox.read("got") == sandbox.read("lib/f0"));
}

#[test]
fn a_refusal_names_its_cause_and_leaves_no_output() {
    let sandbox = asked("--t 1");
    sandbox.ok("place lib --out other --users 6 --active 3 --t 2 --only 1");
    sandbox.ok("request other/user-1 f1 --out alien");
    sandbox.ok(&format!("{DELIVER} --out broadcast"));
    for (status, line, phrase) in [
        (2, "place lib --users 3 --active 4 --t 1", "4 active users are more than the 3 users"),
        (2, "place lib --users 6 --active 3 --t 4", "t from 0 to 3"),
        (2, "place lib --users 6 --active 0 --t 0", "at least 1"),
        (2, "place lib --users 6 --active 3", "--cache SIZE or --t T"),
        (2, "place lib --users 6 --active 3 --t 1 --only 2,7", "no user 7"),
        (2, "place lib --users 6 --active 3 --t 1 --kernel sse9", "portable"),
        (1, "place lib --users 30 --active 8 --t 2 --scheme mds", "--scheme wedge --t 2"),
        (1, "place nowhere --users 6 --active 3 --t 1", "nowhere"),
        (1, "request site/user-1 f11", "did you mean \"f1\""),
        (1, "request site f1", "not a cache"),
        (
            1,
            "deliver lib r1 alien --site site",
            "alien does not belong here: it is from another placement",
        ),
        (1, "deliver lib broadcast --site site", "a broadcast, not a request"),
        (1, "decode other/user-1 broadcast", "another placement"),
    ] {
        assert_mentions(&sandbox.fails(status, &format!("{line} --out result")), &[phrase]);
        assert!(!sandbox.exists("result"), "{line}");
    }
}

#[test]
fn memory_stays_bounded_on_many_threads() {
    let peak_mib = |sandbox: &Sandbox, line: &str| {
        let command = sandbox.command(&format!("{line} --threads 32"));
        let mut timed = std::process::Command::new("time");
        timed.args(["-f", "%M"]).arg(command.get_program()).args(command.get_args());
        let stderr = timed.current_dir(sandbox.path("")).output().ok()?.stderr;
        let last = String::from_utf8(stderr).unwrap().lines().last()?.parse::<u64>();
        last.ok().map(|kib| kib >> 10)
    };
    // Many passes with large buffers; and whole stripes of an uncoded library held at once.
    let wide = Sandbox::with_library(&[12 << 20; 6]);
    let Some(peak) = peak_mib(&wide, "place lib --out site --users 25 --active 25 --t 4") else {
        return not_run("peak memory, which is read with GNU time");
    };
    assert!(wide.exists("site/user-25") && peak < 256, "place took {peak} MiB");

    let long = Sandbox::new();
    for file in 0..280 {
        long.write(format!("lib/f{file}"), &[1]);
        let sparse = fs::File::options().write(true).open(long.path(format!("lib/f{file}")));
        sparse.unwrap().set_len(2 << 20).unwrap();
    }
    long.ok("place lib --out site --users 1 --active 1 --t 0 --scheme uncoded");
    long.ok("request site/user-1 f7 --out r");
    for line in
        ["deliver lib r --site site --out broadcast", "decode site/user-1 broadcast --out got"]
    {
        let peak = peak_mib(&long, line).unwrap();
        assert!(peak < 256, "`{line}` took {peak} MiB");
    }
    assert!(long.read("got") == long.read("lib/f7"));
}
