//! From what a user knows, such as the size of a disk, to the layout of a placement.

pub(crate) mod agreement;
mod arrangement;
pub(crate) mod batching;
mod budget;
mod caveats;
mod costs;
pub mod curves;
mod forecast;
mod hull;
mod library;
#[cfg(feature = "logs")]
pub mod logs;
mod outlook;
mod popularity;
mod rank;
mod recommendation;
mod round_cost;
mod savings;
mod settings;
mod slot_size;
mod summary;
mod traffic;
mod workload;

pub(crate) use arrangement::Arrangement;
pub use caveats::{Caveat, SlotRemedy};
pub use costs::{Costs, TierSurvey};
pub use forecast::Forecast;
pub use popularity::Popularity;
pub use recommendation::{Alternative, Recommendation, SmallerRounds};
pub use savings::Savings;
pub use settings::{Memory, Planner, Settings, Tiering};
pub use summary::Plan;
pub use traffic::Traffic;
pub use workload::Workload;
