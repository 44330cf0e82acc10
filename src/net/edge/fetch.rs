//! One file that an edge has undertaken to fetch, and all that comes with it.

use std::sync::{Arc, Mutex};

use super::claim::Claim;
use super::decoded::{DecodedSlots, Stage};
use super::view::{SlotRun, View, offset_of};
use crate::Demand;
use crate::reports::CatalogFile;

pub struct Fetch {
    pub view: Arc<View>,
    /// The file's place in the catalog.
    pub index: usize,
    /// Its own run first, and then that of the files behind it, if it brings any.
    pub outputs: Vec<Output>,
    /// Whoever decodes it holds this. A decoding that was given up may take a moment to end.
    pub progress: Mutex<Progress>,
}

/// Where the files of some slots go.
pub struct Output {
    pub run: SlotRun,
    pub decoded: Arc<DecodedSlots>,
}

#[derive(Default)]
pub struct Progress {
    pub is_decoded: bool,
    /// The decoder's own room, until then.
    pub scratch: Option<Claim>,
    /// Why the files could not be stored, which does not stop the decoding.
    pub unstored: Option<std::io::Error>,
}

impl Fetch {
    /// `is_wanted` says whether to keep a run that merely comes along.
    pub fn new(view: &Arc<View>, index: usize, is_wanted: impl Fn(&SlotRun) -> bool) -> Self {
        let file = view.file(index);
        let mut runs = vec![SlotRun::of(file)];
        if let Some(behind) = SlotRun::behind(file)
            && is_wanted(&behind)
            && view.files_of(behind).next().is_some()
        {
            runs.push(behind);
        }
        let mut fetch =
            Self { view: Arc::clone(view), index, outputs: Vec::new(), progress: Mutex::default() };
        for run in runs {
            let len = fetch.files_of(run).map(|file| offset_of(file) + file.size()).max();
            fetch
                .outputs
                .push(Output { run, decoded: Arc::new(DecodedSlots::new(len.unwrap_or(0))) });
        }
        fetch
    }

    pub fn file(&self) -> &CatalogFile {
        self.view.file(self.index)
    }

    pub fn tier(&self) -> usize {
        self.view.catalog.tier_of(self.file()).tier()
    }

    pub fn demand(&self) -> Demand {
        Demand::file(self.file().name())
    }

    pub fn files_of(&self, run: SlotRun) -> Box<dyn Iterator<Item = &CatalogFile> + '_> {
        if self.file().slots() > 1 && run == SlotRun::of(self.file()) {
            return Box::new([self.file()].into_iter());
        }
        Box::new(self.view.files_of(run))
    }

    pub fn output_of(&self, file: &CatalogFile) -> Option<&Arc<DecodedSlots>> {
        let output = self.outputs.iter().find(|output| output.run == SlotRun::of(file))?;
        Some(&output.decoded)
    }

    pub fn set(&self, stage: &Stage) {
        for output in &self.outputs {
            output.decoded.set(stage.clone());
        }
    }
}
