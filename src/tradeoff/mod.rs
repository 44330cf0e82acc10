//! From what a user knows, such as the size of a disk, to the layout of a placement.

mod arrangement;
pub(crate) mod budget;
mod costs;
pub mod curves;
mod hull;
pub(crate) mod packing;
mod plan;
mod popularity;
mod rank;
pub(crate) mod rearrange;
mod room;
pub(crate) mod servable;
mod settings;
mod size;
mod tariff;
mod traffic;

pub(crate) use arrangement::Arrangement;
pub use costs::{Costs, TierSurvey};
pub use packing::{Packing, Survey};
pub use plan::Plan;
pub use popularity::Popularity;
pub use settings::{Memory, Settings, Tiering};
pub(crate) use size::Human;
pub use size::Size;
#[cfg(feature = "logs")]
pub(crate) use tariff::Tariff;
pub use traffic::Traffic;
