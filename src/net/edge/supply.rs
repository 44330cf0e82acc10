//! Collects a feed or a pack, and has the engine read it while it arrives.

use std::sync::Arc;

use futures_util::future::try_join;

use super::collect::Collector;
use super::context::Context;
use super::held::redacted;
use crate::net::protocol::{Announcement, TransferKind};
use crate::net::retry::{Attempt, AttemptError, Backoff, Outlook};
use crate::net::threads::{computing, in_background};
use crate::planning::Layout;
use crate::reports::{Imported, PlacementId};
use crate::running::FeedKind;
use crate::storage::Source;
use crate::{Engine, Feed};

/// More than a pack's own header takes.
const PACK_HEADER_BYTES: u64 = 4096;

/// Why a feed or a pack came to nothing.
pub enum Failure {
    /// It did not arrive.
    Transfer(AttemptError),
    /// The engine refused it, or could not use the cache.
    Engine(crate::Error),
}

impl Failure {
    /// For when there is no cache that could be to blame.
    pub fn redacted(self) -> AttemptError {
        match self {
            Self::Transfer(error) => error,
            Self::Engine(error) => redacted(&error).costly(),
        }
    }
}

impl From<AttemptError> for Failure {
    fn from(error: AttemptError) -> Self {
        Self::Transfer(error)
    }
}

impl From<crate::Error> for Failure {
    fn from(error: crate::Error) -> Self {
        Self::Engine(error)
    }
}

/// Which feed an edge takes.
pub enum Wanted {
    /// The origin may answer with another that is about to be sent.
    Asked(FeedKind),
    /// One that is about to be sent anyway.
    Offered(Box<Announcement>),
}

/// Tells the origin not to wait for this edge.
pub async fn decline(edge: &Context, placement: &str, feed: &Announcement) {
    if feed.is_well_formed() {
        let _ = edge.link.about(placement).release(&feed.id).await;
    }
}

/// `reader` is called once the feed has begun, with its placement and its kind. A link that breaks
/// meanwhile loses nothing. It also returns the transfer's identifier.
pub async fn read_feed<T, Read, Ready>(
    edge: &Context,
    placement: &str,
    wanted: Wanted,
    reader: impl FnOnce(PlacementId, FeedKind) -> Ready,
) -> Result<(T, String), Failure>
where
    T: Send + 'static,
    Ready: Future<Output = Attempt<Read>>,
    Read: FnOnce(&Engine, Feed) -> crate::Result<T> + Send + 'static,
{
    let link = edge.link.about(placement);
    let (announcement, asked) = match wanted {
        Wanted::Offered(announcement) => (*announcement, None),
        Wanted::Asked(kind) => (link.feed(kind).await?, Some(kind)),
    };
    let id = announcement.id.clone();
    let first = Collector::begin(edge, placement, TransferKind::Feed, announcement, &mut None)?;
    let assembly = Arc::clone(&first.assembly);
    let reading = assembly.reading();

    let collecting = async {
        let mut outcome = first.run().await;
        let mut backoff = Backoff::default();
        // A feed that merely went by is not worth another.
        while let Err(error) = &outcome
            && error.outlook == Outlook::Passing
            && let Some(kind) = asked
        {
            backoff.after(error).await;
            outcome = match link.feed(kind).await {
                // The engine reads this assembly, and would wait for ever if another were filled.
                Ok(again) if !assembly.is_of(&again) => break,
                Ok(again) => {
                    let earlier = &mut Some(Arc::clone(&assembly));
                    Collector::begin(edge, placement, TransferKind::Feed, again, earlier)?
                        .run()
                        .await
                }
                Err(error) => Err(error),
            };
        }
        outcome.map_err(Failure::Transfer)
    };
    let filling = async {
        let source = reading.stream("the feed");
        let engine = &edge.config.engine;
        let feed = computing(engine, |_| Feed::open(source)).await?;
        let read = reader(feed.catalog().id(), feed.kind()).await?;
        Ok(in_background(engine, move |engine| read(engine, feed)).await?)
    };
    let ((), value) = try_join(collecting, filling).await?;
    Ok((value, id))
}

/// Has the origin make up to `count` keys of a tier, and gives the pack to `import`.
pub async fn read_pack(
    edge: &Context,
    placement: &str,
    tier: &Layout,
    count: u32,
    import: impl FnOnce(Source) -> crate::Result<Imported> + Send + 'static,
) -> Result<Imported, Failure> {
    let announcement = edge.link.about(placement).pack(tier.tier(), count).await?;
    let most_bytes = tier.key_bytes().saturating_mul(count.into());
    if announcement.bytes.0.saturating_sub(PACK_HEADER_BYTES) > most_bytes {
        return Err(AttemptError::refused("the origin's pack is larger than its keys").into());
    }
    let collector = Collector::begin(edge, placement, TransferKind::Pack, announcement, &mut None)?;
    let reading = collector.assembly.reading();
    let source = reading.stream("the pack from the origin");
    let collecting = async { collector.run().await.map_err(Failure::Transfer) };
    let importing = async { Ok(computing(&edge.config.engine, |_| import(source)).await?) };
    let ((), imported) = try_join(collecting, importing).await?;
    Ok(imported)
}
