//! What the integration tests share.

#![allow(dead_code, reason = "each test crate uses only a part")]

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process;

/// Incompressible bytes that depend only on the seed.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Says that a test could not run. It writes past the harness, which hides a passing test's output.
#[allow(clippy::explicit_write, reason = "the harness captures eprintln")]
pub fn not_run(what: &str) {
    writeln!(std::io::stderr(), "NOT RUN: {what}").unwrap();
}

/// A temporary folder to run the real binary in. Command lines are split at spaces.
pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With a folder `lib` of random files `f0`, `f1`, ... of these sizes.
    pub fn with_library(sizes: &[usize]) -> Self {
        let sandbox = Self::new();
        for (index, &size) in sizes.iter().enumerate() {
            sandbox.write(format!("lib/f{index}"), &random_bytes(index as u64, size));
        }
        sandbox
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, bytes: &[u8]) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn size(&self, name: impl AsRef<Path>) -> u64 {
        fs::metadata(self.path(name)).unwrap().len()
    }

    pub fn exists(&self, name: impl AsRef<Path>) -> bool {
        self.path(name).exists()
    }
}

#[cfg(feature = "cli")]
impl Sandbox {
    pub fn command(&self, line: &str) -> process::Command {
        let mut command = process::Command::new(env!("CARGO_BIN_EXE_veilcast"));
        command.current_dir(self.0.path()).args(line.split_whitespace());
        command
    }

    /// Runs a command that must succeed, and returns its standard output.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        String::from_utf8(succeeded(self.command(line).output().unwrap()).stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// Runs a command that must exit with `status`, and returns its standard error.
    #[track_caller]
    pub fn fails(&self, status: i32, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "`{line}` said: {stderr}");
        stderr
    }
}

#[track_caller]
pub fn succeeded(output: process::Output) -> process::Output {
    assert!(
        output.status.success(),
        "{}: {}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    output
}

#[track_caller]
pub fn assert_mentions(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "{phrase:?} is not in: {text}");
    }
}
