//! A library's metadata may change while it is read, and its bytes may not.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use veilcast::{Engine, Error, Memory, Phase, Request, Settings, Site, Source};

use crate::common::{Sandbox, succeeded};
use crate::support::{CACHE, PLACE};

/// Each leaves the bytes as they are. The last gives the file another inode.
const CHANGES: [&str; 4] = [
    "rm -f snap && ln lib/f0 snap",
    "chmod 640 lib/f0",
    "touch lib/f0 lib/f1",
    "cp -p lib/f0 new && mv new lib/f0",
];

/// An engine that calls `meddle` with the number of each step in `phase`.
fn meddling(phase: Phase, meddle: impl Fn(usize) + Send + Sync + 'static) -> Engine {
    let (engine, steps) = (Engine::builder().threads(1).build().unwrap(), AtomicUsize::new(0));
    engine.with_progress(move |progress| {
        if progress.phase == phase {
            meddle(steps.fetch_add(1, Ordering::Relaxed));
        }
    })
}

fn deliver(sandbox: &Sandbox, engine: &Engine, output: impl Write + Send) -> veilcast::Result<()> {
    let site = Site::open(sandbox.path("lib"), sandbox.path("site"))?;
    let request = Request::read(Source::open(sandbox.path("request"))?)?;
    engine.deliver(&site, &[request], output).map(drop)
}

fn with_a_broadcast() -> Arc<Sandbox> {
    let sandbox = Sandbox::placed(&[1_000_000, 700_001], "--only 1 --no-privacy");
    sandbox.ask("f0");
    Arc::new(sandbox)
}

#[test]
fn a_change_of_metadata_at_every_step_is_no_error() {
    let sandbox = with_a_broadcast();
    for script in CHANGES {
        let meddler = |phase| {
            let sandbox = Arc::clone(&sandbox);
            meddling(phase, move |_| _ = succeeded(sandbox.shell(script)))
        };
        let mut sent = Vec::new();
        deliver(&sandbox, &meddler(Phase::Deliver), &mut sent).unwrap();
        assert!(sent == sandbox.read("broadcast"), "{script}");

        let mut settings = Settings::new(3, 2, Memory::T(1));
        settings.private = false;
        for phase in [Phase::Hash, Phase::Place] {
            let (lib, again) = (sandbox.path("lib"), sandbox.path("again"));
            meddler(phase).place_folder(lib, &again, &settings, [1]).unwrap();
            assert!(sandbox.read("again/user-1/data") == sandbox.read(format!("{CACHE}/data")));
            fs::remove_dir_all(again).unwrap();
        }
    }
}

/// Hashing the file again at the end would find nothing wrong.
#[test]
fn bytes_that_are_changed_and_changed_back_never_get_out() {
    let sandbox = with_a_broadcast();
    let (good, right) = (sandbox.read("lib/f0"), sandbox.read("broadcast"));
    // With a touch first, the file has been hashed again before it changes.
    for (touched, changed, restored) in [(9, 2, 4), (1, 2, 4), (9, 2, 2)] {
        let (file, bytes) =
            (File::options().write(true).open(sandbox.path("lib/f0")), good.clone());
        let (file, time) =
            (file.unwrap(), fs::metadata(sandbox.path("lib/f0")).unwrap().modified());
        let time = time.unwrap();
        let engine = meddling(Phase::Deliver, move |step| {
            let write =
                |bytes: &[u8]| file.write_all_at(bytes, 0).and_then(|()| file.set_modified(time));
            (step == touched).then(|| write(&bytes).unwrap());
            (step == changed).then(|| write(&vec![0; bytes.len()]).unwrap());
            (step == restored).then(|| write(&bytes).unwrap());
        });
        let mut sent = Vec::new();
        match deliver(&sandbox, &engine, &mut sent) {
            Ok(()) => assert!(changed == restored && sent == right),
            Err(error) => {
                assert!(changed < restored && matches!(error, Error::LibraryChanged { .. }))
            }
        }
        assert!(right.starts_with(&sent));
        sandbox.write("lib/f0", &good);
    }
}

#[test]
fn inode_numbers_may_change_at_any_time() {
    let sandbox = Sandbox::with_library(&[300_000; 2]);
    // This overwrites all of `struct statx` before the inode number too, with a regular file's values.
    let start = [0x7ff_u32, 4096, 0, 0, 1, 0, 0, 0o100_644].map(u32::to_ne_bytes).concat();
    let poke = hex::encode([start, 7u64.to_ne_bytes().to_vec()].concat());
    let strace =
        format!("strace -f -o trace -P \"$PWD/lib/f0\" -e inject=statx:poke_exit=@arg5={poke}");
    if !sandbox.can(&format!("{strace} true"), "inode numbers that change") {
        return;
    }
    let run = |line: &str, when: &str| {
        let line = line.replace("lib", "\"$PWD/lib\"");
        succeeded(sandbox.shell(&format!("{strace}:when={when} \"$0\" {line} --threads 1")));
        assert!(String::from_utf8_lossy(&sandbox.read("trace")).contains("INJECTED"));
    };
    for when in ["1+2", "2+2", "3+"] {
        let _ = fs::remove_dir_all(sandbox.path("site"));
        run(PLACE, when);
        sandbox.ok(&format!("request {CACHE} f0 --out request"));
        run("deliver lib request --site site --out broadcast", when);
        assert!(sandbox.decode() == sandbox.read("lib/f0"));
    }
}
