//! The user's side: a cache, and all that is done to it. Demands exist only here, and nothing here
//! knows of a server.

mod apply;
mod broadcast;
pub(crate) mod cache;
mod decode;
mod demand;
mod feed;
mod fill;
mod guard;
pub(crate) mod make;

pub use apply::{Applied, Update, UpdateQueue};
pub use broadcast::Broadcast;
pub use cache::{Cache, CacheStatus, Imported, KeyStock, OpenRequest};
pub use decode::Decoded;
pub use demand::Demand;
pub use feed::Feed;
pub use fill::Filled;
