//! One file that an edge has undertaken to fetch, and all that comes with it.

use std::sync::{Arc, Mutex};

use super::haul::{Haul, Stage};
use super::view::{Group, View, offset_of};
use crate::Demand;
use crate::reports::CatalogFile;

pub struct Fetch {
    pub view: Arc<View>,
    /// The file's place in the catalog.
    pub index: usize,
    /// Its own group first, and then that of the files behind it, if it brings any.
    pub hauls: Vec<(Group, Arc<Haul>)>,
    /// Whoever decodes it holds this. A decoding that was given up may take a moment to end.
    pub progress: Mutex<Progress>,
}

#[derive(Default)]
pub struct Progress {
    pub is_decoded: bool,
    /// Why the files could not be stored, which does not stop the decoding.
    pub unstored: Option<std::io::Error>,
}

impl Fetch {
    /// `is_wanted` says whether to keep a group that merely comes along.
    pub fn new(view: &Arc<View>, index: usize, is_wanted: impl Fn(&Group) -> bool) -> Self {
        let file = view.file(index);
        let behind = Group::behind(file).filter(is_wanted);
        let behind = behind.filter(|&group| view.files_of(group).next().is_some());
        let mut fetch =
            Self { view: Arc::clone(view), index, hauls: Vec::new(), progress: Mutex::default() };
        for group in [Group::of(file)].into_iter().chain(behind) {
            let len = fetch.files_of(group).map(|file| offset_of(file) + file.size()).max();
            fetch.hauls.push((group, Arc::new(Haul::new(len.unwrap_or(0)))));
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

    pub fn files_of(&self, group: Group) -> Box<dyn Iterator<Item = &CatalogFile> + '_> {
        if self.file().slots() > 1 && group == Group::of(self.file()) {
            return Box::new([self.file()].into_iter());
        }
        Box::new(self.view.files_of(group))
    }

    pub fn haul_of(&self, file: &CatalogFile) -> Option<&Arc<Haul>> {
        self.hauls.iter().find(|(group, _)| *group == Group::of(file)).map(|(_, haul)| haul)
    }

    pub fn set(&self, stage: &Stage) {
        for (_, haul) in &self.hauls {
            haul.set(stage.clone());
        }
    }
}
