//! `veilcast plan`.

use super::{Failure, Outcome};

#[derive(clap::Args)]
pub struct PlanArgs {}

pub fn run(_args: &PlanArgs) -> Outcome {
    Err(Failure::new("this build has no planner"))
}
