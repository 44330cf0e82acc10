//! Delivery from a library that is held in memory, against merely reading that memory.

use std::hint::black_box;
use std::sync::Arc;
use std::{fs, io};

use rayon::prelude::*;
use veilcast::{Broadcast, Demand, Engine, Library, Memory, Settings, Source};

use crate::clock::seconds;
use crate::cycle::{MIB, library};
use crate::measure::{alternate, files_under};

pub fn run() {
    let files: Vec<Arc<[u8]>> =
        files_under(&library(32, 128)).iter().map(|path| fs::read(path).unwrap().into()).collect();
    let named = files
        .iter()
        .enumerate()
        .map(|(index, file)| (index.to_string(), Source::memory("file", Arc::clone(file))));
    let engine = Engine::new();
    let library = Library::from_files(named).unwrap();
    let site = engine.prepare(&library, &Settings::new(30, 8, Memory::T(2))).unwrap();
    let mut requests = Vec::new();
    let mut cache = None;
    for user in 1..=8 {
        let cache = cache.insert(engine.place(&site, user, 1).unwrap());
        requests.push(cache.request(&Demand::file(user.to_string())).unwrap());
    }
    let mut broadcast = Vec::new();
    let mut decoded = Vec::new();
    engine.deliver(&site, &requests, &mut broadcast).unwrap();
    engine.decode(&cache.unwrap(), Broadcast::open(broadcast).unwrap(), &mut decoded).unwrap();
    assert!(decoded == *files[8], "the decoded file differs");

    let gigabytes = (4096 * MIB) as f64 / 1e9;
    let mut rates = Vec::new();
    for threads in [1, rayon::current_num_threads()] {
        let pool = Arc::new(rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap());
        let engine = Engine::builder().thread_pool(Arc::clone(&pool)).build().unwrap();
        let read = |sum: fn(&[u8]) -> u64| {
            seconds(|| pool.install(|| files.par_iter().for_each(|file| _ = black_box(sum(file)))))
        };
        let deliver = || seconds(|| _ = engine.deliver(&site, &requests, io::sink()).unwrap());
        let [one, several, delivered] =
            alternate(7, [&|| read(sum::<1>), &|| read(sum::<4>), &deliver]);
        let read = gigabytes / one.min(several);
        let rate = gigabytes / delivered;
        println!(
            "{threads} thread(s): read {read:.1} GB/s, deliver {rate:.1} GB/s: {:.0}%",
            100.0 * rate / read
        );
        rates.push((read, rate));
    }
    println!(
        "all threads over one: read {:.2} times, deliver {:.2}",
        rates[1].0 / rates[0].0,
        rates[1].1 / rates[0].1
    );
}

/// Reads every byte, as `STREAMS` streams side by side. Which number is best depends on the CPU.
fn sum<const STREAMS: usize>(bytes: &[u8]) -> u64 {
    let (lines, _) = bytes.as_chunks::<64>();
    let length = lines.len() / STREAMS;
    let mut sums = [0u64; 8];
    for index in 0..length {
        for stream in 0..STREAMS {
            let (words, _) = lines[stream * length + index].as_chunks::<8>();
            for (sum, word) in sums.iter_mut().zip(words) {
                *sum ^= u64::from_ne_bytes(*word);
            }
        }
    }
    sums.into_iter().fold(0, |all, sum| all ^ sum)
}
