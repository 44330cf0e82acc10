//! The threads of an origin or an edge: event loops, and pools for work that blocks.
//!
//! Tokio's own workers and blocking pool panic when the system refuses them a thread. So every
//! thread is started here. A service needs three to start, and takes more when it has work for
//! them and can get them.

mod loops;
mod pool;
mod service;
mod work;

pub use loops::EventLoops;
pub use service::Service;
pub use work::{blocking, computing, in_background, warn_of_fallback};
