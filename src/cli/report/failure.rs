//! How a command fails.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use super::remedy;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    message: String,
    blame: Blame,
}

#[derive(Debug, PartialEq)]
enum Blame {
    Usage,
    /// Wrong usage if it comes from arguments alone, but not if it depends on what is stored.
    Contradiction,
    Other,
}

impl Failure {
    /// Exits with status 1.
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), blame: Blame::Other }
    }

    /// Exits with status 2.
    pub fn usage(message: impl Display) -> Self {
        Self { message: message.to_string(), blame: Blame::Usage }
    }

    /// For `map_err`: "cannot `action`: the cause".
    pub fn cannot<E: Display>(action: impl Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::new(format!("cannot {action}: {cause}"))
    }

    /// Counts a contradiction as wrong usage.
    pub fn of_arguments(self) -> Self {
        if self.blame == Blame::Contradiction { Self::usage(self.message) } else { self }
    }

    pub fn exit(self) -> ExitCode {
        let _ = writeln!(io::stderr(), "error: {self}");
        ExitCode::from(if self.blame == Blame::Usage { 2 } else { 1 })
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<veilcast::Error> for Failure {
    fn from(error: veilcast::Error) -> Self {
        let contradiction = matches!(error, veilcast::Error::Invalid { .. });
        Self {
            message: remedy::explain(&error),
            blame: if contradiction { Blame::Contradiction } else { Blame::Other },
        }
    }
}
