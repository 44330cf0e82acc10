//! Why an origin or an edge cannot start or go on.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::packing::Human;

/// The result of any call in this module that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an origin or an edge cannot start or go on, or why credentials cannot be used.
///
/// Trouble that can clear up, such as a broken link, is no error: it is logged and tried again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The engine refused a site or a cache, or a file is damaged.
    #[error(transparent)]
    Engine(#[from] crate::Error),

    /// A setting is out of its range, or has the wrong form.
    #[error("{setting} must be {expected}")]
    #[non_exhaustive]
    Invalid {
        /// The name of the field or argument.
        setting: &'static str,
        /// The values that it may have.
        expected: &'static str,
    },

    /// The address is taken, or is not this host's.
    #[error("cannot listen on {address}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The address that was asked for.
        address: SocketAddr,
        /// What the system said.
        #[source]
        cause: io::Error,
    },

    /// The system refused an origin or an edge a thread that it needs.
    #[error("cannot start threads: {cause}")]
    #[non_exhaustive]
    Threads {
        /// What the system said.
        #[source]
        cause: io::Error,
    },

    /// A file does not hold an origin's credentials.
    #[error("{} is not an origin's credentials", path.display())]
    #[non_exhaustive]
    NotOriginCredentials {
        /// The file.
        path: PathBuf,
    },

    /// A file does not hold an edge's credentials.
    #[error("{} is not an edge's credentials", path.display())]
    #[non_exhaustive]
    NotEdgeCredentials {
        /// The file.
        path: PathBuf,
    },

    /// A file does not hold a publisher's key.
    #[error("{} is not a publisher's key", path.display())]
    #[non_exhaustive]
    NotPublisherKey {
        /// The file.
        path: PathBuf,
    },

    /// Others than its owner have access to a file of credentials.
    #[error("{} holds secrets, but others have access to it", path.display())]
    #[non_exhaustive]
    ExposedCredentials {
        /// The file.
        path: PathBuf,
        /// Its permission bits.
        mode: u32,
    },

    /// Credentials are in a format that this release does not know.
    #[error(
        "{} has format version {found}, and this release reads {supported}; upgrade veilcast",
        path.display()
    )]
    #[non_exhaustive]
    NewerCredentials {
        /// The file.
        path: PathBuf,
        /// The file's version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },

    /// The certificate that edges have pinned lacks a host name.
    #[error(
        "the certificate in {} is not for {host}, and the edges accept no other; enroll into a new \
         folder, and give each edge its new file",
        path.display()
    )]
    #[non_exhaustive]
    MissingHost {
        /// The origin's credentials.
        path: PathBuf,
        /// The name that was asked for.
        host: String,
    },

    /// Credentials would replace a file that is something else.
    #[error("cannot write {}: {reason}; move it away first", path.display())]
    #[non_exhaustive]
    InTheWay {
        /// The file.
        path: PathBuf,
        /// What it is found to be.
        reason: String,
    },

    /// A file of credentials lies where it would be served or deleted.
    #[error("{} {reason}", path.display())]
    #[non_exhaustive]
    MisplacedCredentials {
        /// The file.
        path: PathBuf,
        /// Where it lies, and what to do.
        reason: String,
    },

    /// An edge's state is in a format that this release does not know.
    #[error("{} is a newer release's; upgrade veilcast", path.display())]
    #[non_exhaustive]
    NewerState {
        /// The state folder.
        path: PathBuf,
    },

    /// The file in which an edge keeps what it has come to trust is damaged.
    #[error(
        "{} is not usable: {reason}; if you remove it, the edge forgets its publisher, and trusts \
         only what its cache shows",
        path.display()
    )]
    #[non_exhaustive]
    DamagedTrust {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },

    /// An edge's disk budget cannot hold its cache, and the keys and the work of one request.
    #[error(
        "a disk budget of {} is too small for this site; the least that works is {least} bytes",
        Human(*budget)
    )]
    #[non_exhaustive]
    DiskTooSmall {
        /// That of the settings, or of the site's plan.
        budget: u64,
        /// The least that works, with keys for one request.
        least: u64,
    },

    /// An edge that is running has the state folder.
    #[error("another edge is using {}", path.display())]
    #[non_exhaustive]
    StateInUse {
        /// The state folder.
        path: PathBuf,
    },

    /// The cache in an edge's state folder is another user's.
    #[error("{} is user {found}'s, but the credentials are user {expected}'s", path.display())]
    #[non_exhaustive]
    ForeignCache {
        /// The cache.
        path: PathBuf,
        /// The cache's user.
        found: u32,
        /// The user whom the credentials name.
        expected: u32,
    },

    /// The operating system, or the TLS library, reported an error.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was being done, such as `use the folder edge-1`.
        action: String,
        /// The underlying error. The message includes it.
        #[source]
        cause: io::Error,
    },
}

impl Error {
    /// For `map_err`.
    pub(super) fn cannot(action: impl Display) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action: action.to_string(), cause }
    }

    pub(super) fn unless(valid: bool, setting: &'static str, expected: &'static str) -> Result<()> {
        if valid { Ok(()) } else { Err(Self::Invalid { setting, expected }) }
    }
}
