//! The crate's one error type.

use std::io;

use crate::advice::Advice;

/// The result of any call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. Each message names the cause and, where there is one, the remedy. A program
/// with controls of its own can word the remedy itself, from [`problem`](Self::problem) and
/// [`advice`](Self::advice).
///
/// A `file` field is a path, or a label such as `broadcast` for bytes that have none. Text that
/// came from an untrusted file is escaped, so a message is safe to print on a terminal.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Arguments that contradict each other or the model, such as more active users than users.
    #[error("{reason}{}", after(advice))]
    #[non_exhaustive]
    Invalid {
        /// The contradiction.
        reason: String,
        /// What would help.
        advice: Option<Advice>,
    },

    /// Sound arguments that exceed one of the limits in `docs/limits.md`.
    #[error("{reason}; {remedy}")]
    #[non_exhaustive]
    Limit {
        /// The limit, and the value that exceeds it.
        reason: String,
        /// What works instead, in words.
        remedy: String,
        /// What works instead, as data.
        advice: Advice,
    },

    /// The catalog has no file of this name.
    #[error("the catalog has no file named \"{name}\"{}", did_you_mean(nearest))]
    #[non_exhaustive]
    UnknownFile {
        /// The name asked for.
        name: String,
        /// The closest name in the catalog, if one is close.
        nearest: Option<String>,
    },

    /// The cache has too few unspent keys for a request.
    #[error(
        "the request needs {needed} unspent key(s) and the cache has {left}; {}",
        Advice::MoreKeys { user: *user, needed: *needed }
    )]
    #[non_exhaustive]
    NoKeys {
        /// The cache's user.
        user: u32,
        /// One for each slot that the file occupies.
        needed: usize,
        /// The unspent keys.
        left: usize,
    },

    /// An intact file that belongs to another placement, user or broadcast.
    #[error("{file} does not belong here: {reason}{}", after(advice))]
    #[non_exhaustive]
    Foreign {
        /// The file.
        file: String,
        /// What it belongs to.
        reason: String,
        /// What would help.
        advice: Option<Advice>,
    },

    /// A catalog that takes away something that the user relies on, or that lacks the user's word.
    #[error("{file} is refused: {reason}{}", after(advice))]
    #[non_exhaustive]
    Weakened {
        /// The feed, the update or the catalog.
        file: String,
        /// What it would take away.
        reason: String,
        /// What would help, if anything does.
        advice: Option<Advice>,
    },

    /// A file that is corrupt, cut short, too long, or not of the expected kind.
    #[error("{file} is not usable: {reason}")]
    #[non_exhaustive]
    Damaged {
        /// The file.
        file: String,
        /// The check that failed.
        reason: String,
    },

    /// A file written in a format that this release does not know.
    #[error(
        "{file} has format version {found}, newer than the version {supported} that this release \
         reads; upgrade veilcast, or if no newer release wrote it, it is damaged: get a good copy"
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        file: String,
        /// The file's version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },

    /// A library file differs from the one that the caches were filled from.
    #[error("{}", library_changed(file, change, *meanwhile))]
    #[non_exhaustive]
    LibraryChanged {
        /// The library file.
        file: String,
        /// How it differs.
        change: String,
        /// Whether it changed during the very call that was to take the library as it is.
        meanwhile: bool,
    },

    /// A broadcast answers none of the cache's requests, or not the chosen one.
    #[error("{file} does not answer this request: {reason}{}", after(advice))]
    #[non_exhaustive]
    NotServed {
        /// The broadcast.
        file: String,
        /// What it lacks.
        reason: String,
        /// What would help.
        advice: Option<Advice>,
    },

    /// A broadcast answers several of the cache's requests, and none was chosen.
    #[error(
        "{file} answers several of this cache's requests ({}); {}",
        demands.join(", "),
        Advice::ChooseRequest
    )]
    #[non_exhaustive]
    Ambiguous {
        /// The broadcast.
        file: String,
        /// What each of those requests asked for.
        demands: Vec<String>,
    },

    /// The shards given are not exactly the shards of one broadcast.
    #[error("{reason}{}", after(advice))]
    #[non_exhaustive]
    Shards {
        /// Names the missing or repeated shard.
        reason: String,
        /// What would help.
        advice: Option<Advice>,
    },

    /// Computed bytes failed their check, so they were not kept.
    #[error("verification failed: {reason}")]
    #[non_exhaustive]
    Verification {
        /// The check that failed.
        reason: String,
    },

    /// A kernel, adapter or thread pool is not available, or a device failed.
    #[error("{reason}{}", after(advice))]
    #[non_exhaustive]
    Backend {
        /// What failed.
        reason: String,
        /// What would help.
        advice: Option<Advice>,
    },

    /// The operating system, or a caller's reader or writer, reported an error.
    #[error("cannot {action} {file}: {cause}")]
    #[non_exhaustive]
    Io {
        /// A verb, such as `read`.
        action: &'static str,
        /// The file.
        file: String,
        /// The underlying error. The message includes it.
        #[source]
        cause: io::Error,
    },

    /// The caller cancelled the work.
    #[error("cancelled")]
    Cancelled,
}

fn did_you_mean(nearest: &Option<String>) -> String {
    match nearest {
        Some(name) => format!("; did you mean \"{name}\"?"),
        None => format!("; {}", Advice::ListFiles),
    }
}

fn library_changed(file: &str, change: &str, meanwhile: bool) -> String {
    if meanwhile {
        return format!(
            "the library changed while it was being read: {file} {change}; try again when nothing \
             writes to it, or exclude it"
        );
    }
    format!(
        "the library changed since placement: {file} {change}; update the site, restore the file, \
         or place again into a new site"
    )
}

fn after(advice: &Option<Advice>) -> String {
    advice.as_ref().map(|advice| format!("; {advice}")).unwrap_or_default()
}

impl Error {
    /// What would help, where that depends on the caller's controls. The message ends with it.
    pub fn advice(&self) -> Option<Advice> {
        match self {
            Self::Invalid { advice, .. }
            | Self::Foreign { advice, .. }
            | Self::Weakened { advice, .. }
            | Self::NotServed { advice, .. }
            | Self::Shards { advice, .. }
            | Self::Backend { advice, .. } => advice.clone(),
            Self::Limit { advice, .. } => Some(advice.clone()),
            Self::UnknownFile { nearest: None, .. } => Some(Advice::ListFiles),
            &Self::NoKeys { user, needed, .. } => Some(Advice::MoreKeys { user, needed }),
            Self::Ambiguous { .. } => Some(Advice::ChooseRequest),
            _ => None,
        }
    }

    /// The message without its [`advice`](Self::advice).
    pub fn problem(&self) -> String {
        let mut message = self.to_string();
        message.truncate(message.len() - after(&self.advice()).len());
        message
    }

    /// Adds advice to an error of a kind that has room for it.
    pub(crate) fn advising(mut self, remedy: Advice) -> Self {
        if let Self::Invalid { advice, .. }
        | Self::Foreign { advice, .. }
        | Self::Weakened { advice, .. }
        | Self::NotServed { advice, .. }
        | Self::Shards { advice, .. }
        | Self::Backend { advice, .. } = &mut self
        {
            *advice = Some(remedy);
        }
        self
    }

    /// For a call that takes the library as it is, so that a change can only have come meanwhile.
    pub(crate) fn changed_meanwhile(mut self) -> Self {
        if let Self::LibraryChanged { meanwhile, .. } = &mut self {
            *meanwhile = true;
        }
        self
    }

    pub(crate) fn library_changed(file: String, change: impl Into<String>) -> Self {
        Self::LibraryChanged { file, change: change.into(), meanwhile: false }
    }

    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { reason: reason.into(), advice: None }
    }

    pub(crate) fn limit(reason: impl Into<String>, advice: impl Into<Advice>) -> Self {
        let advice = advice.into();
        Self::Limit { reason: reason.into(), remedy: advice.to_string(), advice }
    }

    pub(crate) fn foreign(file: &str, reason: impl Into<String>) -> Self {
        Self::Foreign { file: file.to_owned(), reason: reason.into(), advice: None }
    }

    pub(crate) fn weakened(file: &str, reason: impl Into<String>) -> Self {
        Self::Weakened { file: file.to_owned(), reason: reason.into(), advice: None }
    }

    pub(crate) fn damaged(file: &str, reason: impl Into<String>) -> Self {
        Self::Damaged { file: file.to_owned(), reason: reason.into() }
    }

    pub(crate) fn backend(reason: impl Into<String>) -> Self {
        Self::Backend { reason: reason.into(), advice: None }
    }

    pub(crate) fn io(action: &'static str, file: &str, cause: io::Error) -> Self {
        Self::Io { action, file: file.to_owned(), cause }
    }
}
