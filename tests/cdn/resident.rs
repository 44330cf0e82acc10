//! An origin that keeps its library in memory, or on a graphics adapter.

use crate::common::{Sandbox, assert_mentions, not_run};
use crate::support::Cdn;

const FILE_BYTES: usize = 1 << 20;

#[test]
fn a_resident_library_is_not_read_for_a_broadcast() {
    let sandbox = Sandbox::with_library(&[FILE_BYTES; 8]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    let deliver = |flags: &str, name| {
        let origin = cdn.origin(&format!("--deadline 0 {flags}"));
        let edge = cdn.edge(1, &origin.url(""), "");
        let before = origin.bytes_read();
        cdn.expect(edge.download(name), name);
        (origin.bytes_read() - before, origin.log())
    };

    let (read, log) = deliver("--backend cpu --resident 100%", "f3");
    assert!(read < 4 * FILE_BYTES as u64, "{read}");
    assert_mentions(&log, &["keeps the library in memory"]);
    // The control. The reference neither keeps files nor maps them.
    let (read, log) = deliver("--backend reference --resident 100%", "f2");
    assert!(read >= 8 * FILE_BYTES as u64, "{read}");
    assert_mentions(&log, &["--resident keeps nothing"]);

    if cdn.sandbox.json("backends")["adapters"][0].is_null() {
        let required = std::env::var("VEILCAST_REQUIRE_GPU").as_deref() == Ok("1");
        assert!(!(required && cfg!(feature = "gpu")), "no GPU adapter");
        return not_run("an origin with a resident library: no GPU adapter");
    }
    // It still reads the broadcast and the keys that it sends.
    let (read, log) = deliver("--backend gpu --resident 100%", "f4");
    assert!(read < 4 * FILE_BYTES as u64, "{read}");
    assert_mentions(&log, &["keeps the library on the GPU"]);
}

#[cfg(feature = "gpu")]
#[test]
fn an_origin_whose_card_cannot_be_used_warns_once_and_serves() {
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[1000; 2]), 2, "--active 2 --t 1") else {
        return;
    };
    let origin = cdn.origin("--deadline 0 --resident 100% --adapter abacus");
    cdn.expect(cdn.edge(1, &origin.url(""), "").download("f1"), "f1");
    assert_eq!(origin.log().matches("the CPU took over").count(), 1, "{}", origin.log());
}
