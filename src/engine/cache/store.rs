//! Where a cache keeps its ledger and keys: in a folder, or in memory.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Mutex;

use crate::engine::place::in_memory;
use crate::format::envelope::Envelope;
use crate::format::keys::{self, Key};
use crate::format::ledger::Ledger;
use crate::scheme::Ticket;
use crate::sync::locked;
use crate::{Result, Source};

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

    /// The keys that are there, whether or not the ledger lists them.
    fn present(&self) -> Result<HashSet<Ticket>>;

    /// Whether a key may have gone since the ledger was saved. Unlike `present`, this takes no longer
    /// with more keys.
    fn may_have_lost_keys(&self) -> bool;

    /// `None` if the key is gone.
    fn key(&self, ticket: &Ticket) -> Result<Option<Source>>;

    /// A place for incoming keys, which can be filled without holding up anyone.
    fn intake(&self) -> Result<Box<dyn Intake + '_>>;

    /// Deletes the keys that the ledger does not list. Only within `exclusively`.
    fn discard_unlisted(&self, ledger: &Ledger);
}

pub(super) trait Intake {
    /// Takes a checked copy of a key.
    fn add(&mut self, envelope: &Envelope, key: &Key) -> Result<()>;

    /// Moves the keys into the store. They count only once the ledger lists them.
    fn admit(&mut self) -> Result<()>;
}

pub(super) struct MemoryStore {
    turn: Mutex<()>,
    ledger: Mutex<Ledger>,
    keys: Mutex<HashMap<Ticket, Source>>,
}

impl MemoryStore {
    pub(super) fn new(ledger: Ledger) -> Self {
        Self { turn: Mutex::default(), ledger: Mutex::new(ledger), keys: Mutex::default() }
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
        Ok(locked(&self.keys).keys().copied().collect())
    }

    fn key(&self, ticket: &Ticket) -> Result<Option<Source>> {
        Ok(locked(&self.keys).get(ticket).cloned())
    }

    fn intake(&self) -> Result<Box<dyn Intake + '_>> {
        Ok(Box::new(MemoryIntake { store: self, keys: Vec::new() }))
    }

    fn discard_unlisted(&self, ledger: &Ledger) {
        let listed = ledger.ticket_set();
        locked(&self.keys).retain(|ticket, _| listed.contains(ticket));
    }
}

struct MemoryIntake<'a> {
    store: &'a MemoryStore,
    keys: Vec<(Ticket, Source)>,
}

impl Intake for MemoryIntake<'_> {
    fn add(&mut self, envelope: &Envelope, key: &Key) -> Result<()> {
        let len = envelope.sealed.bytes.len() as u64 + key.reader.body().len();
        let copy =
            in_memory(keys::ROLE, len, |target| key.reader.copy_to(envelope, target, keys::ROLE))?;
        self.keys.push((key.ticket, copy));
        Ok(())
    }

    fn admit(&mut self) -> Result<()> {
        locked(&self.store.keys).extend(self.keys.drain(..));
        Ok(())
    }
}
