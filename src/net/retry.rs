//! Trouble that is logged and tried again, and never reaches the caller.

use std::fmt::{self, Display};
use std::io;
use std::time::Duration;

use super::error::Error;

/// The result of something that will be tried again if it fails.
pub type Attempt<T = ()> = Result<T, AttemptError>;

/// Words for the log, which name no file of the library.
#[derive(Debug)]
pub struct AttemptError(String);

impl AttemptError {
    pub fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }

    /// For `map_err`: "cannot `action`: the cause".
    pub fn cannot<E: Display>(action: impl Display) -> impl FnOnce(E) -> Self {
        move |cause| Self(format!("cannot {action}: {cause}"))
    }

    /// Gives only the system's own words, since others may name the file.
    pub fn about_a_file(action: &str, cause: &io::Error) -> Self {
        let bare = cause.raw_os_error().map_or(cause.kind().into(), io::Error::from_raw_os_error);
        Self(format!("cannot {action} a file: {bare}"))
    }
}

impl Display for AttemptError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> Self {
        Self::new(error)
    }
}

impl From<crate::Error> for AttemptError {
    fn from(error: crate::Error) -> Self {
        Self::new(error)
    }
}

/// Pauses between attempts, which grow to a few seconds.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub async fn after(&mut self, error: &AttemptError) {
        let longest = 100 << self.failures.min(5);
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
