//! Where a cache keeps its ledger and keys: in a folder, or in memory.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::{Arc, Mutex};

use crate::catalog::PlacementId;
use crate::format::ledger::Ledger;
use crate::format::{cache, digests, keys, patch};
use crate::scheme::Ticket;
use crate::storage::{SecretBuffer, Staged};
use crate::sync::locked;
use crate::{Result, Source};

/// What a cache keeps beside its ledger.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Item {
    Key(Ticket),
    Digests,
    Catalog,
    Data,
    Patch,
}

impl Item {
    /// What errors call it.
    pub(super) fn role(self) -> &'static str {
        match self {
            Self::Key(_) => keys::ROLE,
            Self::Digests => digests::ROLE,
            Self::Catalog => "the catalog",
            Self::Data => cache::ROLE,
            Self::Patch => patch::ROLE,
        }
    }
}

pub(super) trait Store: Send + Sync {
    fn folder(&self) -> Option<&Path>;

    /// What errors call the ledger.
    fn ledger_label(&self) -> String;

    fn ledger(&self) -> Result<Ledger>;

    /// Runs `change` while nobody else can change the ledger.
    fn exclusively(&self, change: &mut dyn FnMut() -> Result<()>) -> Result<()>;

    /// Replaces the ledger, in one step that survives a power cut. Only within `exclusively`.
    fn save(&self, ledger: &Ledger) -> Result<()>;

    /// Makes sure that the present ledger survives a power cut, even if its writer was killed.
    fn settle(&self) -> Result<()>;

    /// Puts the files of the ledger's edition in their usual places, and drops those of an edition
    /// that never came to count. Only within `exclusively`.
    fn finish_move(&self, _ledger: &Ledger) -> Result<()> {
        Ok(())
    }

    /// The keys that are there, whether or not the ledger lists them.
    fn present(&self) -> Result<HashSet<Ticket>>;

    /// Whether a key may have gone since the ledger was saved. Unlike `present`, this takes no longer
    /// with more keys.
    fn may_have_lost_keys(&self) -> bool;

    /// `None` if it is gone.
    fn open(&self, item: Item) -> Result<Option<Source>>;

    /// A place for incoming keys, which can be filled without holding up anyone.
    fn staging(&self) -> Result<Box<dyn Staging>>;

    /// Deletes a key, whether or not the ledger lists it.
    fn discard(&self, ticket: &Ticket);

    /// Deletes the keys that the ledger does not list. Only within `exclusively`.
    fn discard_unlisted(&self, ledger: &Ledger);
}

pub(crate) trait Staging {
    /// Room for an item of `len` bytes.
    fn stage(&mut self, item: Item, len: u64) -> Result<Arc<dyn Staged>>;

    fn unstage(&mut self, item: Item);

    /// Makes the items, which must be whole by now, survive a power cut.
    fn sync(&self) -> Result<()>;

    /// Moves the items into the store. Keys count only once the ledger lists them, and the
    /// files of another `edition` once it states that.
    fn admit(&mut self, edition: Option<PlacementId>) -> Result<()>;
}

type Items = Mutex<HashMap<Item, Source>>;

pub(super) struct MemoryStore {
    turn: Mutex<()>,
    ledger: Mutex<Ledger>,
    items: Arc<Items>,
}

impl MemoryStore {
    pub(super) fn new(ledger: Ledger) -> Self {
        Self { turn: Mutex::default(), ledger: Mutex::new(ledger), items: Arc::default() }
    }
}

impl Store for MemoryStore {
    fn folder(&self) -> Option<&Path> {
        None
    }

    fn may_have_lost_keys(&self) -> bool {
        false
    }

    fn ledger_label(&self) -> String {
        "the cache's ledger".to_owned()
    }

    fn ledger(&self) -> Result<Ledger> {
        Ok(locked(&self.ledger).clone())
    }

    fn exclusively(&self, change: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let _turn = locked(&self.turn);
        change()
    }

    fn save(&self, ledger: &Ledger) -> Result<()> {
        locked(&self.ledger).clone_from(ledger);
        Ok(())
    }

    fn settle(&self) -> Result<()> {
        Ok(())
    }

    fn present(&self) -> Result<HashSet<Ticket>> {
        let ticket = |item: &Item| if let Item::Key(ticket) = item { Some(*ticket) } else { None };
        Ok(locked(&self.items).keys().filter_map(ticket).collect())
    }

    fn open(&self, item: Item) -> Result<Option<Source>> {
        Ok(locked(&self.items).get(&item).cloned())
    }

    fn staging(&self) -> Result<Box<dyn Staging>> {
        Ok(Box::new(MemoryStaging { store: Arc::clone(&self.items), staged: Vec::new() }))
    }

    fn discard(&self, ticket: &Ticket) {
        locked(&self.items).remove(&Item::Key(*ticket));
    }

    fn discard_unlisted(&self, ledger: &Ledger) {
        let listed = ledger.ticket_set();
        locked(&self.items)
            .retain(|item, _| !matches!(item, Item::Key(ticket) if !listed.contains(ticket)));
    }
}

struct MemoryStaging {
    store: Arc<Items>,
    staged: Vec<(Item, Source)>,
}

impl Staging for MemoryStaging {
    fn stage(&mut self, item: Item, len: u64) -> Result<Arc<dyn Staged>> {
        let role = item.role();
        let buffer = Arc::new(SecretBuffer::new(len));
        self.staged.push((item, Source::shared(role, buffer.clone())));
        Ok(buffer)
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn unstage(&mut self, item: Item) {
        self.staged.retain(|(other, _)| *other != item);
    }

    fn admit(&mut self, edition: Option<PlacementId>) -> Result<()> {
        let mut items = locked(&self.store);
        items.retain(|item, _| edition.is_none() || !matches!(item, Item::Data | Item::Patch));
        items.extend(self.staged.drain(..).filter(|(item, _)| *item != Item::Catalog));
        Ok(())
    }
}
