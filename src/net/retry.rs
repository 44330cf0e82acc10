//! Trouble that is logged and tried again, and never reaches the caller.

use std::fmt::{self, Display};
use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::error::Error;
use super::system::locked;

/// The result of something that will be tried again if it fails.
pub type Attempt<T = ()> = Result<T, AttemptError>;

/// Its words are for the log, and name no file of the library.
#[derive(Clone, PartialEq, Debug)]
pub struct AttemptError {
    message: String,
    pub outlook: Outlook,
    /// Whether the attempt took a whole transfer, so that the next should wait longer.
    is_costly: bool,
}

/// What trying again is likely to bring.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Outlook {
    /// It may work at any moment, so clients wait.
    Passing,
    /// It fails until somebody mends the cause, so clients are told at once.
    Refused,
    /// The origin will never take this call.
    Rejected,
    /// The origin serves another placement, or another edition.
    Outdated,
}

impl AttemptError {
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), outlook: Outlook::Passing, is_costly: false }
    }

    pub fn refused(message: impl Display) -> Self {
        Self::new(message).with(Outlook::Refused)
    }

    pub fn with(self, outlook: Outlook) -> Self {
        Self { outlook, ..self }
    }

    pub fn costly(self) -> Self {
        Self { is_costly: true, ..self }
    }

    pub fn is_refusal(&self) -> bool {
        matches!(self.outlook, Outlook::Refused | Outlook::Rejected)
    }

    /// For `map_err`: "cannot `action`: the cause".
    pub fn cannot<E: Display>(action: impl Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::new(format!("cannot {action}: {cause}"))
    }

    /// Gives only the system's own words, since others may name the file.
    pub fn about_a_file(action: &str, cause: &io::Error) -> Self {
        let bare = cause.raw_os_error().map_or(cause.kind().into(), io::Error::from_raw_os_error);
        Self::refused(format!("cannot {action} a file: {bare}"))
    }
}

impl Display for AttemptError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> Self {
        Self::refused(error)
    }
}

impl From<crate::Error> for AttemptError {
    fn from(error: crate::Error) -> Self {
        Self::refused(error)
    }
}

/// Pauses between attempts, which grow to a few seconds, or to a minute after costly ones.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub async fn after(&mut self, error: &AttemptError) {
        let longest = if error.is_costly { 2000 } else { 100 } << self.failures.min(5);
        self.failures = self.failures.saturating_add(1);
        // Ever more rarely, so that a night's outage does not fill the log.
        if self.failures.is_power_of_two() {
            tracing::warn!("{error}; trying again");
        }
        // Edges that lost the origin together should not all come back together.
        let jitter = getrandom::u64().unwrap_or(0) % (longest / 2);
        tokio::time::sleep(Duration::from_millis(longest - jitter)).await;
    }
}

/// A warning about something that goes on, which is logged at most once a minute.
#[derive(Default)]
pub struct Reminder(Mutex<Option<Instant>>);

impl Reminder {
    pub fn warn(&self, message: impl Display) {
        let mut last = locked(&self.0);
        if last.is_none_or(|last| last.elapsed() > Duration::from_secs(60)) {
            *last = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}
