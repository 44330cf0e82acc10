//! From what a user knows, such as the size of a disk, to the layout of a placement.

mod arrangement;
pub(crate) mod budget;
mod caveats;
mod costs;
pub mod curves;
mod hull;
mod library;
#[cfg(feature = "logs")]
pub mod logs;
mod popularity;
mod rank;
mod recommendation;
mod round_cost;
mod settings;
mod slot_size;
mod summary;
mod traffic;

pub(crate) use arrangement::Arrangement;
pub use caveats::{Caveat, SlotRemedy};
pub use costs::{Costs, TierSurvey};
pub use popularity::Popularity;
pub use recommendation::{Alternative, Recommendation, SmallerRounds};
pub use settings::{Memory, Settings, Tiering};
pub use summary::Plan;
pub use traffic::Traffic;
