//! The server's side: a site, and all that is made from its library. It never sees a demand.

mod deliver;
mod feed;
mod guard;
mod place;
mod resident;
mod site;
mod update;

pub use deliver::Delivered;
pub use feed::{Fed, FeedReader};
pub use place::Placed;
pub use resident::Resident;
pub use site::Site;
pub use update::{UpdateOptions, Updated};
