//! Inputs and outputs that are files, or `-` for the standard streams.

use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::Path;

use serde_json::Value;
use veilcast::{OutputFile, Source};

use super::report::{self, Format};
use super::{Failure, Outcome};

pub fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// The standard library's buffers would copy every byte, and keep keys in memory that is not wiped.
fn unbuffered(stream: impl AsFd, name: &str) -> Outcome<File> {
    stream
        .as_fd()
        .try_clone_to_owned()
        .map(File::from)
        .map_err(Failure::cannot(format!("use {name}")))
}

pub fn input(path: &Path) -> Outcome<Source> {
    if is_standard(path) {
        return Ok(Source::stream("standard input", unbuffered(io::stdin(), "standard input")?));
    }
    Ok(Source::open(path)?)
}

/// Refuses to read standard input for more than one of these.
pub fn expect_one_standard<'a>(paths: impl IntoIterator<Item = &'a std::path::PathBuf>) -> Outcome {
    if paths.into_iter().filter(|path| is_standard(path)).count() > 1 {
        return Err(Failure::usage("standard input can carry only one file; give `-` once"));
    }
    Ok(())
}

/// Whether `path` is standard output by another name, such as /dev/stdout. A report there would
/// end up among the output's bytes, which matters to all but a device like /dev/null.
fn is_standard_output(path: &Path) -> bool {
    let stdout =
        unbuffered(io::stdout(), "standard output").ok().and_then(|file| file.metadata().ok());
    stdout.zip(fs::metadata(path).ok()).is_some_and(|(stdout, file)| {
        (stdout.dev(), stdout.ino()) == (file.dev(), file.ino())
            && (!file.file_type().is_char_device() || io::stdout().is_terminal())
    })
}

/// Whether `path` is one of the files that a cache cannot do without.
fn is_part_of_a_cache(path: &Path) -> bool {
    const NAMES: [&str; 3] = ["catalog.json", "data", "ledger"];
    fs::canonicalize(path).is_ok_and(|path| {
        NAMES.iter().any(|name| path.ends_with(name))
            && NAMES.iter().all(|name| path.with_file_name(name).is_file())
            && veilcast::Cache::open(path.with_file_name("")).is_ok()
    })
}

/// What is to be written.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    /// One of veilcast's own files, which would garble a terminal.
    Coded,
    /// The same, for its owner's eyes alone.
    Secret,
    /// A file of the library.
    Plain,
}

pub enum Output {
    File(OutputFile),
    Standard(File),
}

impl Output {
    pub fn open(path: &Path, content: Content, format: Format) -> Outcome<Self> {
        if is_part_of_a_cache(path) {
            return Err(Failure::new(
                "--out names one of a cache's own files; choose another name",
            ));
        }
        if !is_standard(path) && !is_standard_output(path) {
            let create = if content == Content::Secret {
                OutputFile::create_private
            } else {
                OutputFile::create
            };
            return Ok(Self::File(create(path)?));
        }
        if format.json {
            return Err(Failure::usage(
                "--json and `--out -` both need standard output; give --out a file",
            ));
        }
        if content != Content::Plain && io::stdout().is_terminal() {
            return Err(Failure::usage(
                "the output is binary and would garble the terminal; redirect it",
            ));
        }
        let stream = unbuffered(io::stdout(), "standard output")?;
        // A shell makes the file of `> KEYS` readable by everyone.
        if content == Content::Secret
            && stream.metadata().is_ok_and(|file| file.is_file())
            && let Err(cause) = stream.set_permissions(Permissions::from_mode(0o600))
        {
            report::warn(format_args!("cannot make standard output private: {cause}"));
        }
        Ok(Self::Standard(stream))
    }

    pub fn writer(&mut self) -> &mut (dyn Write + Send) {
        match self {
            Self::File(file) => file,
            Self::Standard(stream) => stream,
        }
    }

    /// Gives a file its name, and reports wherever the output is not.
    pub fn finish(self, format: Format, json: &Value, text: &impl Display) -> Outcome {
        let Self::File(file) = self else {
            report::note(text);
            return Ok(());
        };
        file.commit()?;
        report_on_done_work(format, json, text);
        Ok(())
    }
}

/// Work that is on disk has succeeded, even if nobody is left to read the report.
pub fn report_on_done_work(format: Format, json: &Value, text: &impl Display) {
    format.report(json, text).unwrap_or_else(report::warn);
}
