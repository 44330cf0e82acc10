//! The whole cycle, in memory: `cargo run --example cycle`.

use std::sync::Mutex;

use veilcast::running::FeedKind;
use veilcast::{Broadcast, Demand, Engine, Feed, Library, Memory, Settings};

fn main() -> veilcast::Result<()> {
    let files = [("a", vec![1; 300_000]), ("b", vec![2; 290_000]), ("c", vec![3; 280_000])];
    let engine = Engine::new();

    // Off-peak: the server sends one public feed. Any 3 of its 6 users can share a round.
    let settings = Settings::new(6, 3, Memory::T(2));
    let site = engine.prepare(&Library::from_files(files.clone())?, &settings)?;
    let mut feed = Vec::new();
    engine.feed(&site, FeedKind::Whole, &mut feed)?;

    // Each user makes its cache from the feed, with a key that the server never sees.
    let fill =
        |user| engine.fill_storage(Mutex::new(Vec::new()), Feed::open(feed.clone())?, user, 1);
    let caches = [fill(1)?.0, fill(4)?.0, fill(6)?.0];

    // At the peak: each user asks for a file, in a request that does not show which.
    let ask = |user: usize| caches[user].request(&Demand::file(files[user].0));
    let mut broadcast = Vec::new();
    engine.deliver(&site, &[ask(0)?, ask(1)?, ask(2)?], &mut broadcast)?;

    for (cache, (_, original)) in caches.iter().zip(&files) {
        let mut file = Vec::new();
        engine.decode(cache, Broadcast::open(broadcast.clone())?, &mut file)?;
        assert!(file == *original);
    }
    println!("one broadcast of {} bytes delivered three files", broadcast.len());
    Ok(())
}
