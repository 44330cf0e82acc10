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
use crate::reports::Imported;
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
    Whole,
    ForKeys,
    /// One that is about to be sent anyway.
    Offered(Box<Announcement>),
}

/// `reader` is called once the feed has begun. A link that breaks meanwhile loses nothing.
pub async fn read_feed<T: Send + 'static, F>(
    edge: &Context,
    placement: &str,
    wanted: Wanted,
    reader: impl FnOnce(&Feed) -> Attempt<F>,
) -> Result<T, Failure>
where
    F: FnOnce(&Engine, Feed) -> crate::Result<T> + Send + 'static,
{
    let link = edge.link.about(placement);
    let whole = matches!(wanted, Wanted::Whole);
    // A feed that merely went by is not worth another.
    let insists = !matches!(wanted, Wanted::Offered(_));
    let announcement = match wanted {
        Wanted::Offered(announcement) => *announcement,
        Wanted::Whole | Wanted::ForKeys => link.feed(whole).await?,
    };
    let first = Collector::begin(edge, placement, TransferKind::Feed, announcement, &mut None)?;
    let assembly = Arc::clone(&first.assembly);
    let reading = assembly.reading();

    let collecting = async {
        let mut outcome = first.run().await;
        let mut backoff = Backoff::default();
        while let Err(error) = &outcome
            && error.outlook == Outlook::Passing
            && insists
        {
            backoff.after(error).await;
            outcome = match link.feed(whole).await {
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
        let read = reader(&feed)?;
        Ok(in_background(engine, move |engine| read(engine, feed)).await?)
    };
    let ((), value) = try_join(collecting, filling).await?;
    Ok(value)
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
