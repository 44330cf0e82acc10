//! Seeded libraries and access logs, for the planner's tests and its benchmark.

#![allow(dead_code, reason = "each crate uses only a part")]

use std::io::{self, Write};

use veilcast::storage::{ReadAt, Source};
use veilcast::{Library, Result};

pub struct Dice(blake3::OutputReader);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof())
    }

    /// Uniform between 0 and 1, and never either.
    pub fn share(&mut self) -> f64 {
        let mut bytes = [0; 4];
        self.0.fill(&mut bytes);
        (f64::from(u32::from_le_bytes(bytes)) + 0.5) / 2f64.powi(32)
    }

    pub fn below(&mut self, count: usize) -> usize {
        (self.share() * count as f64) as usize
    }

    /// Log-normal sizes. At a `spread` of 1.5, one in a thousand is a hundred times the median.
    pub fn sizes(&mut self, count: usize, median: f64, spread: f64) -> Vec<u64> {
        let mut normal =
            || (-2.0 * self.share().ln()).sqrt() * (std::f64::consts::TAU * self.share()).cos();
        (0..count).map(|_| (median * (spread * normal()).exp()) as u64).collect()
    }
}

/// Broadcasts are as long whatever the files hold.
struct Zeros(u64);

impl ReadAt for Zeros {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0)
    }

    fn read_exact_at(&self, buffer: &mut [u8], _offset: u64) -> io::Result<()> {
        buffer.fill(0);
        Ok(())
    }
}

pub fn library_of(files: impl IntoIterator<Item = (String, u64)>) -> Result<Library> {
    Library::from_files(files.into_iter().map(|(name, size)| (name, Source::new("", Zeros(size)))))
}

/// Files `f0`, `f1`, ... of these sizes.
pub fn library(sizes: &[u64]) -> Library {
    library_of(sizes.iter().enumerate().map(|(file, &size)| (format!("f{file}"), size))).unwrap()
}

/// A line of the Combined format, so many seconds into a month.
pub fn log_line(second: u64, client: usize, path: &str) -> String {
    let (day, hour) = (1 + second / 86_400, second / 3600 % 24);
    format!(
        "10.{}.{}.{} - - [{day:02}/Mar/2025:{hour:02}:{:02}:{:02} +0000] \"GET {path} HTTP/1.1\" 200 1 \
         \"https://example.org/\" \"Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Firefox/128.0\"\n",
        client >> 16,
        client >> 8 & 255,
        client & 255,
        second / 60 % 60,
        second % 60
    )
}

/// Requests that arrive at random. File `fN` is asked for in proportion to (N + 1)^-exponent.
pub struct ZipfLog {
    pub files: usize,
    pub exponent: f64,
    pub clients: usize,
    pub per_second: f64,
    pub lines: usize,
}

impl ZipfLog {
    pub fn write(&self, seed: u64, mut output: impl Write) {
        let mut total = 0.0;
        let below = (1..=self.files).map(|rank| {
            total += (rank as f64).powf(-self.exponent);
            total
        });
        let below: Vec<f64> = below.collect();
        let (mut dice, mut now) = (Dice::new(seed), 0.0);
        for _ in 0..self.lines {
            now -= dice.share().ln() / self.per_second;
            let drawn = dice.share() * total;
            let path = format!("/f{}", below.partition_point(|&sum| sum < drawn));
            let line = log_line(now as u64, dice.below(self.clients), &path);
            output.write_all(line.as_bytes()).unwrap();
        }
        output.flush().unwrap();
    }

    pub fn text(&self, seed: u64) -> Vec<u8> {
        let mut text = Vec::new();
        self.write(seed, &mut text);
        text
    }
}
