//! The whole cycle, in memory: `cargo run --example cycle`.

use veilcast::{Broadcast, Demand, Engine, Library, Memory, Settings};

fn main() -> veilcast::Result<()> {
    let files = [("a", vec![1; 300_000]), ("b", vec![2; 290_000]), ("c", vec![3; 280_000])];
    let engine = Engine::new();

    // Off-peak: the server fills caches, with one key each. Any 3 of the 6 users can share a round.
    let site =
        engine.prepare(&Library::from_files(files.clone())?, &Settings::new(6, 3, Memory::T(2)))?;
    let caches =
        [engine.place(&site, 1, 1)?, engine.place(&site, 4, 1)?, engine.place(&site, 6, 1)?];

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
