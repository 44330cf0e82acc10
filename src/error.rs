//! The crate's one error type.

use std::io;

/// The result of any call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. Each message names the cause and, where there is one, the remedy.
///
/// A `file` field is a path, or a label such as `broadcast` for bytes that have none. Text that
/// came from an untrusted file is escaped, so a message is safe to print on a terminal.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Arguments that contradict each other or the model, such as more active users than users.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// The contradiction.
        reason: String,
    },

    /// Sound arguments that exceed one of the limits in `docs/limits.md`.
    #[error("{reason}; {remedy}")]
    #[non_exhaustive]
    Limit {
        /// The limit, and the value that exceeds it.
        reason: String,
        /// What works instead.
        remedy: String,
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
        "the request needs {needed} unspent key(s) and the cache has {left}; make more with \
         `veilcast rekey LIBRARY --site SITE --user {user} --keys {needed} --out KEYS`, \
         then run `veilcast import CACHE KEYS`"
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
    #[error("{file} does not belong here: {reason}")]
    #[non_exhaustive]
    Foreign {
        /// The file.
        file: String,
        /// What it belongs to.
        reason: String,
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
         reads; upgrade veilcast"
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
    #[error(
        "the library changed since placement: {file} {change}; restore the file, or place again \
         into a new site"
    )]
    #[non_exhaustive]
    LibraryChanged {
        /// The library file.
        file: String,
        /// How it differs.
        change: String,
    },

    /// A broadcast answers none of the cache's requests, or not the chosen one.
    #[error("{file} does not answer this request: {reason}")]
    #[non_exhaustive]
    NotServed {
        /// The broadcast.
        file: String,
        /// What it lacks.
        reason: String,
    },

    /// A broadcast answers several of the cache's requests, and none was chosen.
    #[error(
        "{file} answers several of this cache's requests ({}); choose one with --name or --request",
        demands.join(", ")
    )]
    #[non_exhaustive]
    Ambiguous {
        /// The broadcast.
        file: String,
        /// What each of those requests asked for.
        demands: Vec<String>,
    },

    /// The shards given are not exactly the shards of one broadcast.
    #[error("{reason}")]
    #[non_exhaustive]
    Shards {
        /// Names the missing or repeated shard.
        reason: String,
    },

    /// Computed bytes failed their check, so they were not kept.
    #[error("verification failed: {reason}")]
    #[non_exhaustive]
    Verification {
        /// The check that failed.
        reason: String,
    },

    /// A kernel, adapter or thread pool is not available, or a device failed.
    #[error("{reason}")]
    #[non_exhaustive]
    Backend {
        /// What failed.
        reason: String,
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
        cause: io::Error,
    },

    /// The caller cancelled the work.
    #[error("cancelled")]
    Cancelled,
}

fn did_you_mean(nearest: &Option<String>) -> String {
    match nearest {
        Some(name) => format!("; did you mean \"{name}\"?"),
        None => "; `veilcast inspect CACHE` lists the files".to_owned(),
    }
}

impl Error {
    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { reason: reason.into() }
    }

    pub(crate) fn limit(reason: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::Limit { reason: reason.into(), remedy: remedy.into() }
    }

    pub(crate) fn foreign(file: &str, reason: impl Into<String>) -> Self {
        Self::Foreign { file: file.to_owned(), reason: reason.into() }
    }

    pub(crate) fn damaged(file: &str, reason: impl Into<String>) -> Self {
        Self::Damaged { file: file.to_owned(), reason: reason.into() }
    }

    pub(crate) fn backend(reason: impl Into<String>) -> Self {
        Self::Backend { reason: reason.into() }
    }

    pub(crate) fn io(action: &'static str, file: &str, cause: io::Error) -> Self {
        Self::Io { action, file: file.to_owned(), cause }
    }
}
