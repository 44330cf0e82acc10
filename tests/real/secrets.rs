//! Who can read the keys and the demands.

use std::os::unix::fs::PermissionsExt;

use veilcast::{Broadcast, Cache, Demand, Engine, Source};

use crate::common::{Sandbox, succeeded};
use crate::support::{CACHE, PLACE, ticket_and_vector};

#[test]
fn only_their_owner_can_read_secrets_whatever_the_umask() {
    let sandbox = Sandbox::with_library(&[500; 3]);
    let rekey = "\"$0\" rekey lib --site site --user 1 --out";
    succeeded(sandbox.shell(&format!(
        "set -e; umask 0; \"$0\" {PLACE}; : > replaced; {rekey} pack; {rekey} replaced; {rekey} - > redirected
         \"$0\" import {CACHE} - < redirected; \"$0\" request {CACHE} f0 --out request"
    )));
    assert_eq!(sandbox.status(), (1, 1, 0));
    for top in [CACHE, "site/user-3", "pack", "replaced", "redirected"] {
        for entry in walkdir::WalkDir::new(sandbox.path(top)).into_iter().map(Result::unwrap) {
            let mode = entry.metadata().unwrap().permissions().mode() & 0o777;
            assert_eq!(mode, if entry.file_type().is_dir() { 0o700 } else { 0o600 }, "{entry:?}");
        }
    }
}

#[test]
fn no_report_shows_a_pad_and_only_inspect_shows_a_demand() {
    const NAME: &str = "embarrassing";
    let sandbox = Sandbox::with_library(&[100; 15]);
    sandbox.write(format!("lib/{NAME}"), &[7; 100]);
    let run = |line: &str| {
        format!("{}{}{}", sandbox.ok(line), sandbox.json(line), sandbox.warnings(line))
    };
    let mut logs = run(&format!("{PLACE} --only 1 --keys 2"));
    let keys = sandbox.key_files();
    let pads: Vec<_> = keys.iter().map(|key| ticket_and_vector(&sandbox.read(key)).1).collect();
    for line in [
        &format!("request {CACHE} {NAME} --out request"),
        "deliver lib request --site site --out broadcast",
        &format!("decode {CACHE} broadcast --out decoded"),
        "rekey lib --site site --user 1 --out pack",
        &format!("verify {CACHE}"),
        &format!("inspect {CACHE}/ledger"),
        &format!("inspect {}", keys[0].display()),
        "inspect request",
        "inspect broadcast",
        "inspect pack",
    ] {
        logs += &run(line);
    }

    let cache = Cache::open(sandbox.path(CACHE)).unwrap();
    let (demand, source) = (Demand::file(NAME), Source::open(sandbox.path("broadcast")).unwrap());
    let broadcast = Broadcast::open(source).unwrap().for_demand(&demand);
    let broadcast =
        broadcast.for_request(&veilcast::Request::read(sandbox.read("request")).unwrap());
    logs += &format!("{:?}", (&cache, &demand, &broadcast, cache.request(&demand), cache.status()));
    logs += &format!("{:?}", Engine::new().decode(&cache, broadcast, Vec::new()).unwrap());
    for path in keys.iter().map(|key| sandbox.path(key)).chain([sandbox.path(CACHE)]) {
        logs += &format!("{:?}", veilcast::inspect(path).unwrap());
    }
    assert!(!logs.contains(NAME), "{logs}");

    assert_eq!(sandbox.json(&format!("inspect {CACHE}"))["pending"][0]["demand"], NAME);
    logs += &run(&format!("inspect {CACHE}"));
    let logs: String = logs.to_lowercase().split_whitespace().collect();
    for pad in &pads {
        let decimal = pad[..8].iter().map(u8::to_string).collect::<Vec<_>>().join(",");
        assert!(!logs.contains(&hex::encode(&pad[..8])) && !logs.contains(&decimal), "{logs}");
    }
}

#[test]
fn pads_are_wiped_before_their_memory_is_freed() {
    const PAD: &[u8; 16] = b"a telltale pad!!";
    let sandbox = Sandbox::with_library(&[100; 16]);
    let count = std::sync::atomic::AtomicU64::new(0);
    // With 17 slots, a pad is the only thing of 17 bytes that is drawn.
    sandbox.write("lib/last", &[1; 100]);
    let entropy = move |bytes: &mut [u8]| {
        let seed = count.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        bytes.copy_from_slice(&crate::common::random_bytes(seed, bytes.len()));
        if bytes.len() == 17 {
            bytes[..16].copy_from_slice(PAD);
        }
        Ok(())
    };
    let engine = Engine::builder().threads(1).entropy(entropy).build().unwrap();
    assert_eq!(crate::heap::freed_with(PAD, || drop(std::hint::black_box(PAD.to_vec()))), 1);
    for scheme in [veilcast::Scheme::Wedge, veilcast::Scheme::Mds] {
        let mut settings = veilcast::Settings::new(3, 2, veilcast::Memory::T(1));
        settings.scheme = Some(scheme);
        let folder = sandbox.path(scheme.name());
        let unwiped = crate::heap::freed_with(PAD, || {
            let site =
                engine.place_folder(sandbox.path("lib"), &folder, &settings, [1]).unwrap().site;
            let pack = veilcast::OutputFile::create_private(sandbox.path("pack")).unwrap();
            engine.rekey(&site, 1, 2, &pack).and_then(|_| pack.commit()).unwrap();
            let on_disk = Cache::open(folder.join("user-1")).unwrap();
            on_disk.import(Source::open(sandbox.path("pack")).unwrap()).unwrap();
            let growing = std::sync::Mutex::new(Vec::new());
            engine.rekey(&site, 1, 9, &growing).unwrap();
            on_disk.import(growing.into_inner().unwrap()).unwrap();
            for cache in [on_disk, engine.place(&site, 2, 1).unwrap()] {
                let (request, mut sent) = (cache.request(&Demand::file("f0")).unwrap(), Vec::new());
                engine.deliver(&site, &[request], &mut sent).unwrap();
                engine.decode(&cache, Broadcast::open(sent).unwrap(), Vec::new()).unwrap();
                cache.verify().unwrap();
            }
        });
        assert_eq!(unwiped, 0, "{scheme}");
    }
}

/// Under `virtual-users` a key is a secret choice of the library's subfiles.
#[test]
fn back_ends_wipe_the_blocks_of_keys() {
    use veilcast::{BackendKind, Demands, Memory, OutputFile, Scheme, Settings};
    const BLOCKS: &[u8; 16] = b"telltale blocks!";
    let sandbox = Sandbox::new();
    sandbox.write("lib/a", &BLOCKS.repeat(100));
    sandbox.write("lib/b", &[1; 1600]);
    let mut settings = Settings::new(2, 2, Memory::T(1));
    (settings.scheme, settings.demands) = (Some(Scheme::VirtualUsers), Demands::Files);
    for (index, backend) in [BackendKind::Cpu, BackendKind::Reference].into_iter().enumerate() {
        // Each of the two checks the other.
        let engine = Engine::builder().backend(backend).threads(1).verify(1.0).build().unwrap();
        let folder = sandbox.path(format!("site-{index}"));
        let site = engine.place_folder(sandbox.path("lib"), &folder, &settings, [1]).unwrap().site;
        let cache = Cache::open(folder.join("user-1")).unwrap();
        // With both users asking, every message is a sum, and so the public broadcast has no telltale.
        let requests = [&cache, &engine.place(&site, 2, 1).unwrap()]
            .map(|cache| cache.request(&Demand::file("b")).unwrap());
        let mut sent = Vec::new();
        let public = crate::heap::freed_with(BLOCKS, || {
            engine.deliver(&site, &requests, &mut sent).unwrap();
        });
        assert!(public > 0, "a delivery's buffers are not wiped, and the search must find them");

        sandbox.write("sent", &sent);
        let unwiped = crate::heap::freed_with(BLOCKS, || {
            let pack = OutputFile::create_private(sandbox.path("pack")).unwrap();
            engine.rekey(&site, 1, 2, &pack).unwrap();
            let broadcast = Broadcast::open(Source::open(sandbox.path("sent")).unwrap()).unwrap();
            engine.decode(&cache, broadcast, std::io::sink()).unwrap();
        });
        assert_eq!(unwiped, 0, "{backend:?}");
    }
}
