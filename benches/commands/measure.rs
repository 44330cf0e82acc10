//! Runs the real binary, and compares its times.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::process::{Child, Stdio};
use std::time::Instant;

use crate::floor;
use crate::median::median;

const RUNS: usize = 5;

pub struct Sample {
    pub seconds: f64,
    /// User and system time together.
    pub cpu: f64,
    pub peak_mib: f64,
    /// The bytes that its read calls returned.
    pub read: u64,
}

/// One command line, and the files that it reads.
#[derive(Clone)]
pub struct Step {
    binary: PathBuf,
    arguments: Vec<OsString>,
    pub inputs: Vec<PathBuf>,
    output: PathBuf,
    takes_out: bool,
}

impl Step {
    pub fn new(command: &str, paths: &[&Path], inputs: Vec<PathBuf>) -> Self {
        let mut arguments = vec![OsString::from(command)];
        arguments.extend(paths.iter().map(OsString::from));
        Self {
            binary: env!("CARGO_BIN_EXE_veilcast").into(),
            arguments,
            inputs,
            output: PathBuf::new(),
            takes_out: true,
        }
    }

    pub fn with(&self, flags: &str) -> Self {
        let mut step = self.clone();
        step.arguments.extend(flags.split(' ').map(OsString::from));
        step
    }

    /// Run by another binary than this release's.
    pub fn by(&self, binary: &Path) -> Self {
        Self { binary: binary.to_owned(), ..self.clone() }
    }

    pub fn writing(self, output: PathBuf) -> Self {
        Self { output, ..self }
    }

    /// For a command that has no `--out`, and names what it makes among its paths.
    pub fn making(self, output: PathBuf) -> Self {
        Self { output, takes_out: false, ..self }
    }

    pub fn name(&self) -> &str {
        self.arguments[0].to_str().unwrap()
    }

    fn clear(&self) {
        let _ = fs::remove_file(&self.output).or_else(|_| fs::remove_dir_all(&self.output));
    }

    /// Runs it with no output left from before.
    pub fn run(&self) -> Sample {
        self.clear();
        self.run_into(&self.output)
    }

    /// Starts it by itself, for a caller that watches the process.
    pub fn start(&self) -> Child {
        self.clear();
        let mut command = Command::new(&self.binary);
        command.args(&self.arguments).arg("--out").arg(&self.output);
        command.stdout(Stdio::null()).spawn().unwrap()
    }

    pub fn run_into(&self, output: &Path) -> Sample {
        let mut command = Command::new("time");
        command.args(["-f", "%M"]).arg(&self.binary).args(&self.arguments);
        if self.takes_out {
            command.arg("--out").arg(output);
        }
        let start = Instant::now();
        let before = children_so_far();
        let result = command.output().expect("GNU time is needed");
        let seconds = start.elapsed().as_secs_f64();
        let after = children_so_far();
        let stderr = String::from_utf8_lossy(&result.stderr);
        assert!(result.status.success(), "{stderr}");
        let peak_kib: f64 = stderr.lines().last().unwrap().parse().unwrap();
        Sample {
            seconds,
            cpu: after.0 - before.0,
            peak_mib: peak_kib / 1024.0,
            read: after.1 - before.1,
        }
    }

    /// The floor is the time of reading the inputs once, plus that of writing as many bytes as it does.
    pub fn report_against_floor(&self) {
        let peak = self.run().peak_mib;
        let written =
            files_under(&self.output).iter().map(|file| fs::metadata(file).unwrap().len()).sum();
        let floor = || {
            self.clear();
            floor::read(&self.inputs) + floor::write(&self.output, written)
        };
        let [floor, seconds] = alternate(RUNS, [&floor, &|| self.run().seconds]);
        against(&format!("{:8} peak {peak:3.0} MiB,", self.name()), seconds, "its floor", floor);
        if self.output.is_dir() {
            self.clear();
        }
    }
}

/// The CPU seconds of this process's finished children, and the bytes that it and they have read.
fn children_so_far() -> (f64, u64) {
    let field = |file: &str, index: usize| -> u64 {
        fs::read_to_string(file).unwrap().split_whitespace().nth(index).unwrap().parse().unwrap()
    };
    // The kernel rounds only these totals to hundredths, so a sum of differences stays exact.
    let ticks = field("/proc/self/stat", 15) + field("/proc/self/stat", 16);
    (ticks as f64 / 100.0, field("/proc/self/io", 1))
}

pub fn against(what: &str, seconds: f64, other: &str, other_seconds: f64) {
    println!(
        "{what} {seconds:.3} s: {:.2} times {other} of {other_seconds:.3} s",
        seconds / other_seconds
    );
}

/// The median of each measurement, taken in turn so that a busy moment hits all alike.
pub fn alternate<const N: usize>(runs: usize, measurements: [&dyn Fn() -> f64; N]) -> [f64; N] {
    let rounds: Vec<[f64; N]> = (0..runs).map(|_| measurements.map(|measure| measure())).collect();
    std::array::from_fn(|index| median(rounds.iter().map(|round| round[index]).collect()))
}

/// Drops these files from the page cache.
pub fn evict(files: &[PathBuf]) {
    for file in files {
        let input = format!("if={}", file.display());
        let dropped =
            Command::new("dd").args([&input, "iflag=nocache", "count=0", "status=none"]).status();
        assert!(dropped.unwrap().success());
    }
}

pub fn files_under(path: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(path).sort_by_file_name().into_iter().map(Result::unwrap);
    entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path).collect()
}
