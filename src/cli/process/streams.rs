//! Inputs and outputs that are files, or `-` for the standard streams.

use std::fs::{self, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use veilcast::running::Guard;
use veilcast::storage::{OutputFile, Source};

use crate::cli::report::{self, Format, Report};
use crate::cli::standard::Stream;
use crate::cli::{Failure, Outcome};

pub const STANDARD_OUTPUT: &str = "/dev/stdout";

pub fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub fn catalog(path: &Path) -> Outcome<veilcast::Catalog> {
    Ok(veilcast::Catalog::read(input(path)?)?)
}

/// Whether an output stores nothing under its own name, as a pipe or a terminal does.
pub fn is_stream(path: &Path) -> bool {
    is_standard(path)
        || is_standard_output(path)
        || path.metadata().is_ok_and(|entry| !entry.is_file() && !entry.is_dir())
}

pub fn standard_input() -> Outcome<Stream> {
    Stream::input().map_err(Failure::cannot("use standard input"))
}

pub fn input(path: &Path) -> Outcome<Source> {
    if is_standard(path) {
        return Ok(Source::stream("standard input", standard_input()?));
    }
    Ok(Source::open(path)?)
}

/// A guard for a command that reads these files, of which one may be `-`.
pub fn reading<'a, 'p>(paths: impl IntoIterator<Item = &'p PathBuf>) -> Outcome<Guard<'a>> {
    let mut guard = Guard::new();
    let mut standard = 0;
    for path in paths {
        if is_standard(path) {
            standard += 1;
        } else {
            guard = guard.input(path);
        }
    }
    match standard {
        0 => Ok(guard),
        1 => Ok(guard.input("/dev/stdin")),
        _ => Err(Failure::usage("standard input can carry only one file; give `-` once")),
    }
}

/// Whether `path` is standard output by another name, such as /dev/stdout. A report there would
/// end up among the output's bytes, which matters to all but a device like /dev/null.
fn is_standard_output(path: &Path) -> bool {
    let Ok(stream) = Stream::output() else { return false };
    let Ok(stdout) = stream.0.metadata() else { return false };
    let Ok(file) = fs::metadata(path) else { return false };
    let is_same = stdout.dev() == file.dev() && stdout.ino() == file.ino();
    is_same && (!file.file_type().is_char_device() || io::stdout().is_terminal())
}

/// What is to be written.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    /// One of veilcast's own files, which would garble a terminal.
    Coded,
    /// One of those that is for its owner's eyes alone.
    Secret,
    /// A file of the library.
    Plain,
}

pub enum Output {
    File(OutputFile),
    Standard(Stream),
}

impl Output {
    /// Every command opens its output here, with a guard that knows all that the command reads.
    pub fn open(path: &Path, content: Content, format: Format, guard: &Guard) -> Outcome<Self> {
        let secret = content == Content::Secret;
        let check = |path: &Path| if secret { guard.check_secret(path) } else { guard.check(path) };
        if !is_standard(path) && !is_standard_output(path) {
            check(path)?;
            // The report goes there.
            guard.check(STANDARD_OUTPUT)?;
            let create = if secret { OutputFile::create_private } else { OutputFile::create };
            return Ok(Self::File(create(path)?));
        }
        check(if is_standard(path) { STANDARD_OUTPUT.as_ref() } else { path })?;
        if format.json && !is_standard(path) && path.is_file() && !path.starts_with("/dev") {
            let path = report::quoted(path, "the output");
            return Err(Failure::usage(format!(
                "--json needs standard output, which goes to {path} too; redirect it elsewhere"
            )));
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
        let stream = Stream::output().map_err(Failure::cannot("use standard output"))?;
        // A shell makes the file of `> KEYS` readable by everyone.
        if secret
            && stream.0.metadata().is_ok_and(|file| file.is_file())
            && let Err(cause) = stream.0.set_permissions(Permissions::from_mode(0o600))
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
    pub fn commit(self, format: Format, report: &impl Report) -> Outcome {
        match self {
            Self::File(file) => {
                file.commit()?;
                format.print_done(report);
            }
            Self::Standard(_) => report::note(report),
        }
        Ok(())
    }
}
