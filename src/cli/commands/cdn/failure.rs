//! Adds to the CDN's errors the flags and commands that remedy them.

use veilcast::net::Error;

use crate::cli::report::hints;
use crate::cli::{Failure, report};

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if let Error::Io { cause, .. } | Error::Listen { cause, .. } = &error
            && let Some(hint) = hints::for_limit(cause)
        {
            return Self::new(format!("{error}; {hint}"));
        }
        let remedy = match error {
            Error::Engine(error) => return error.into(),
            Error::Listen { address, cause, .. } => {
                return Self::cannot(format!("listen on {address} (see --bind and --port)"))(cause);
            }
            Error::Threads { .. } => "raise the limit on processes (`ulimit -u`)".to_owned(),
            Error::NotOriginCredentials { .. } | Error::NotEdgeCredentials { .. } => {
                "`veilcast enroll` makes them".to_owned()
            }
            Error::NotPublisherKey { .. } => "`veilcast publisher` makes one".to_owned(),
            Error::ExposedCredentials { ref path, .. } => {
                format!("run `chmod 600 {}`", report::quoted(path, "FILE"))
            }
            Error::DiskTooSmall { .. } => {
                "give more with --disk, and more keys make feeds rarer".to_owned()
            }
            Error::StateInUse { .. } => "give each its own --state".to_owned(),
            Error::ForeignCache { .. } => "give each edge its own --state".to_owned(),
            _ => return Self::new(error),
        };
        Self::new(format!("{error}; {remedy}"))
    }
}
