//! HTTP/1.1 with a bound on every wait.

pub mod client;
pub mod conditions;

pub mod mapped;
pub mod range;
pub mod response;
pub mod server;
pub mod socket;

/// A transfer that makes no progress for this long is given up.
const STALL: std::time::Duration = std::time::Duration::from_secs(60);
