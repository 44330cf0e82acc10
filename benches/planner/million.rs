//! Runs the real binary on a log of a million lines, plain and gzipped.

use std::fs::{self, File};
use std::io::BufWriter;
use std::process::Command;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::generated::{Dice, ZipfLog};

const LOG: ZipfLog =
    ZipfLog { files: 50_000, exponent: 0.8, clients: 200_000, per_second: 12.0, lines: 1_000_000 };
const FLAGS: &str = "plan --users 32 --library lib --cache 25% --tiers auto --json --log";

pub fn run() {
    let scratch = tempfile::tempdir().unwrap();
    let create = |name: &str| File::create(scratch.path().join(name)).unwrap();
    fs::create_dir(scratch.path().join("lib")).unwrap();
    for (file, size) in Dice::new(1).sizes(LOG.files, 20e3, 1.5).into_iter().enumerate() {
        create(&format!("lib/f{file}")).set_len(size).unwrap();
    }
    LOG.write(2, BufWriter::new(create("log")));
    LOG.write(2, BufWriter::new(GzEncoder::new(create("log.gz"), Compression::fast())));

    for log in ["log", "log.gz"] {
        let mut command = Command::new("time");
        command.args(["-f", "%e s, %M KiB at the peak", env!("CARGO_BIN_EXE_veilcast")]);
        let output = command.args(FLAGS.split(' ')).arg(log).current_dir(&scratch).output();
        let output = output.expect("GNU time is needed");
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{stderr}");
        let plan: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(plan["log"]["requests"], LOG.lines);
        let measured = stderr.lines().last().unwrap();
        println!("{log}, {} lines for {} files: {measured}", LOG.lines, LOG.files);
    }
}
