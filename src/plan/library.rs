//! Plans for a [`Library`].

use super::{Arrangement, Plan, Settings, slot_size};
use crate::Result;
use crate::library::Library;
use crate::packing::{Packing, Survey};

impl Library {
    /// How the files would fill the slots of one tier.
    pub fn survey(&self, packing: Packing) -> Result<Survey> {
        let sizes: Vec<u64> = self.files.iter().map(|&(_, size)| size).collect();
        slot_size::advised(&sizes, packing).map(|packed| packed.survey)
    }

    /// What placing with these settings would make. It reads no file.
    pub fn plan(&self, settings: &Settings) -> Result<Plan> {
        Ok(Plan::of(&self.arrange(settings)?, settings))
    }

    /// Where the files that the settings do not exclude would lie.
    pub(crate) fn arrange(&self, settings: &Settings) -> Result<Arrangement> {
        self.without(&settings.exclude)?.draft(settings)
    }

    /// Where all its files would lie.
    pub(crate) fn draft(&self, settings: &Settings) -> Result<Arrangement> {
        Arrangement::new(&self.files, settings)
    }
}
