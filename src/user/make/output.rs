//! What a [`Maker`](super::Maker) makes, and where each thing goes.

use super::Window;
use super::holdings::Holding;
use super::key_counts::NewKey;
use crate::catalog::tiers::Tiers;
use crate::check::digest::{DigestKey, Seed};
use crate::format::coded_data::CodedData;
use crate::format::records::BodyWriter;
use crate::format::{Owner, cache, digests, keys};
use crate::scheme::Secret;
use crate::storage::Staged;
use crate::{Engine, ReadAt, Result, WriteAt};

pub(crate) enum Output<'a> {
    /// A user's coded data, of all tiers.
    Data {
        user: u32,
        writer: BodyWriter<'a>,
    },
    /// Coded data that a cache has already, and that must come out the same.
    Comparison(&'a CodedData),
    Key(Key<'a>),
}

pub(crate) struct Key<'a> {
    user: u32,
    tier: usize,
    secret: Secret,
    pub(super) writer: BodyWriter<'a>,
    /// Between a stripe's windows, the key's own file holds its sum so far.
    pub(super) sums: Option<&'a dyn ReadAt>,
}

#[derive(Clone, Copy)]
pub(crate) enum KeyTarget<'a> {
    /// It can be read back, as a key of several windows must be.
    Staged(&'a dyn Staged),
    /// From this offset on.
    Within(&'a dyn WriteAt, u64),
}

impl<'a> Output<'a> {
    /// Writes the header.
    pub(crate) fn data(target: &'a dyn WriteAt, owner: Owner, tiers: &Tiers) -> Result<Self> {
        Ok(Self::Data { user: owner.user, writer: cache::start(target, owner, tiers)? })
    }

    /// Draws the key's secret, and writes its header.
    pub(crate) fn key(
        engine: &Engine,
        target: KeyTarget<'a>,
        owner: Owner,
        tiers: &Tiers,
        key: NewKey,
    ) -> Result<Self> {
        let layout = &tiers[key.tier];
        let secret = layout.masking().draw(|bytes| engine.core.entropy.fill(bytes))?;
        let start =
            |target, offset| keys::start(target, offset, owner, &key.ticket, &secret, layout);
        let (writer, sums) = match target {
            KeyTarget::Staged(file) => (start(file as &dyn WriteAt, 0)?, Some(file as &dyn ReadAt)),
            KeyTarget::Within(target, offset) => (start(target, offset)?, None),
        };
        Ok(Self::Key(Key { user: owner.user, tier: key.tier, secret, writer, sums }))
    }

    pub(crate) fn is_key_of(&self, tier: usize) -> bool {
        matches!(self, Self::Key(key) if key.tier == tier)
    }

    pub(super) fn takes(&self, window: &dyn Window) -> bool {
        match self {
            Self::Data { .. } => true,
            Self::Comparison(_) => !window.proves_coded_data(),
            Self::Key(_) => self.is_key_of(window.part().tier),
        }
    }

    pub(super) fn holding(&self) -> Holding<'_> {
        match self {
            Self::Data { user, .. } => Holding { user: *user, secret: None },
            Self::Comparison(stored) => Holding { user: stored.owner.user, secret: None },
            Self::Key(key) => Holding { user: key.user, secret: Some(&key.secret) },
        }
    }
}

/// A cache's digests in the making.
pub(crate) struct Digester<'a> {
    pub(crate) key: DigestKey,
    pub(super) writer: BodyWriter<'a>,
}

impl<'a> Digester<'a> {
    pub(crate) fn start(
        engine: &Engine,
        target: &'a dyn WriteAt,
        owner: Owner,
        tiers: &Tiers,
        seed: &Seed,
    ) -> Result<Self> {
        let writer = digests::start(target, owner, seed, tiers)?;
        Ok(Self { key: DigestKey::new(seed, engine.core.cpu.kernel), writer })
    }
}
