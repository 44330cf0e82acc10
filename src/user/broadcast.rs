//! A broadcast to decode, put together from its shards.

use std::fmt;

use crate::format::broadcast::{Manifest, ShardFile};
use crate::format::envelope::Envelope;
use crate::{Advice, Demand, Error, PlacementId, Request, Result, Source};

/// A broadcast whose headers have been read and checked. Decoding reads the rest.
pub struct Broadcast {
    pub(crate) manifest: Manifest,
    /// All of them, in order.
    pub(crate) shards: Vec<ShardFile>,
    /// What the caller has said of which request to decode, and of what to take from it.
    pub(crate) request: Option<Request>,
    pub(crate) demand: Option<Demand>,
}

impl Broadcast {
    /// Opens a whole broadcast.
    pub fn open(source: impl Into<Source>) -> Result<Self> {
        Self::from_shards([source])
    }

    /// Opens a broadcast from its shards, in any order. The error names a shard that is missing,
    /// repeated or from another broadcast.
    pub fn from_shards<S: Into<Source>>(sources: impl IntoIterator<Item = S>) -> Result<Self> {
        let mut parsed =
            sources.into_iter().map(|source| ShardFile::parse(&Envelope::read(&source.into(), 0)?));
        let (manifest, first) =
            parsed.next().ok_or_else(|| Error::invalid("there is no broadcast to decode"))??;
        let mut shards = vec![first];
        for next in parsed {
            let (other, file) = next?;
            let first = &shards[0];
            let reason = if other.placement != manifest.placement {
                format!("it is from another placement than {}", first.label())
            } else if other != manifest {
                format!(
                    "it answers other requests than {}, so it is from another broadcast",
                    first.label()
                )
            } else if file.shard.count() != first.shard.count() {
                format!(
                    "it is shard {}, but {} is shard {}",
                    file.shard,
                    first.label(),
                    first.shard
                )
            } else {
                shards.push(file);
                continue;
            };
            return Err(Error::foreign(file.label(), reason));
        }
        shards.sort_by_key(|file| file.shard.index());
        expect_each_once(&shards)?;
        Ok(Self { manifest, shards, request: None, demand: None })
    }

    /// Chooses the request to decode, for when the broadcast answers several from one cache.
    /// While any request is pending, only this chooses one that has been decoded already.
    #[must_use]
    pub fn for_request(self, request: &Request) -> Self {
        Self { request: Some(request.clone()), ..self }
    }

    /// Chooses the request to decode by what it asked for. It may name any file of a bundle, also
    /// together with [`for_request`](Self::for_request).
    #[must_use]
    pub fn for_demand(self, demand: &Demand) -> Self {
        Self { demand: Some(demand.clone()), ..self }
    }

    /// The placement that it was made from.
    pub fn placement(&self) -> PlacementId {
        self.manifest.placement
    }

    /// Whether it answers this request.
    pub fn answers(&self, request: &Request) -> bool {
        let answered = |query: &crate::scheme::Query| {
            self.manifest.find(query.user, &query.ticket).is_some_and(|entry| entry.query == *query)
        };
        request.placement() == self.placement() && request.queries.iter().all(answered)
    }

    pub(crate) fn label(&self) -> &str {
        self.shards[0].label()
    }
}

impl fmt::Debug for Broadcast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broadcast").field("placement", &self.placement()).finish_non_exhaustive()
    }
}

fn expect_each_once(sorted: &[ShardFile]) -> Result<()> {
    if let Some([a, b]) = sorted.windows(2).find(|pair| pair[0].shard == pair[1].shard) {
        let reason = format!(
            "shard {} is repeated, as {} and {}; give each once",
            a.shard,
            a.label(),
            b.label()
        );
        return Err(Error::Shards { reason, advice: None });
    }
    let count = sorted[0].shard.count();
    let absent =
        |&index: &u32| sorted.binary_search_by_key(&index, |file| file.shard.index()).is_err();
    let missing: Vec<u32> = (1..=count).filter(absent).collect();
    let mut names: Vec<String> = missing.iter().take(10).map(|i| format!("{i}/{count}")).collect();
    names.extend((missing.len() > 10).then(|| format!("and {} more", missing.len() - 10)));
    let reason = match missing.len() {
        0 => return Ok(()),
        1 => format!("shard {} is missing", names[0]),
        _ => format!("shards {} are missing", names.join(", ")),
    };
    Err(Error::Shards { reason, advice: Some(Advice::DeliverShards { missing, count }) })
}
