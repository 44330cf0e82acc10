//! From what a user knows, such as the size of a disk, to the layout of a placement.

pub(crate) mod budget;
pub mod curves;
mod hull;
pub(crate) mod packing;
mod servable;
mod settings;
mod size;
mod traffic;

pub use packing::{Packing, Survey};
pub use settings::{Memory, Settings};
pub(crate) use size::Human;
pub use size::Size;
pub use traffic::Traffic;
