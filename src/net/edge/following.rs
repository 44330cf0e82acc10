//! Watches the origin's status, starts serving once the cache is of its edition, and gets the update
//! when it no longer is.

use std::io;
use std::sync::Arc;

use tokio::sync::watch;

use super::assembly::Assembly;
use super::budget::Budget;
use super::collect::Collector;
use super::fetcher::{Fetcher, Unfinished};
use super::held::HeldCache;
use super::keys::Offer;
use super::link::quoted;
use super::provision;
use super::serving::Serving;
use super::troubles::Concern;
use super::view::View;
use crate::net::protocol::{Announcement, Signature, Status, TransferKind};
use crate::net::retry::{Attempt, AttemptError, Backoff, Outlook};
use crate::net::system::locked;
use crate::net::threads::blocking;
use crate::running::FeedKind;

/// An update that has been collected, and the signature of the catalog that it claims to lead to.
pub struct Collected {
    pub assembly: Arc<Assembly>,
    pub signature: Option<Signature>,
}

pub struct Follower<'a> {
    pub held: &'a Arc<HeldCache>,
    pub serving: &'a watch::Sender<Serving>,
    pub unfinished: &'a mut Vec<Unfinished>,
    /// Whether the update that follows this edition has been refused as too weak.
    pub has_refused_update: bool,
}

impl Follower<'_> {
    /// Returns when the origin has moved on: with the next update, or with `None` if the cache has
    /// to be made anew.
    pub async fn run(&mut self) -> Option<Collected> {
        let held = self.held;
        let troubles = &self.held.edge.troubles;
        let mut seen = None;
        let mut backoff = Backoff::default();
        let mut assembly = None;
        loop {
            let view = self.serving.borrow().view.clone();
            let dates = view.and_then(|view| view.dated_edition_of(held.cache.catalog()));
            let status = held.edge.link.about(&held.placement).status(seen.take(), dates).await;
            troubles.set(Concern::Link, status.as_ref().err());
            let outcome = match status {
                Ok(status) if status.placement == held.placement => {
                    seen = Some(status.turn);
                    let outcome = self.keep_in_step(status).await;
                    troubles.note(Concern::Cache, outcome.as_ref().err());
                    outcome
                }
                Ok(status) => match self.catch_up(&status, &mut assembly).await {
                    Ok(step) => return step,
                    Err(error) => {
                        troubles.note(Concern::Cache, Some(&error));
                        Err(error)
                    }
                },
                // Pinned files, and what is asked meanwhile, need not wait for the origin.
                Err(error) if held.edge.trust.expect_signed(&held.placement, None).is_ok() => {
                    let opened = self.open(None).await;
                    if let Err(refusal) = &opened {
                        troubles.note(Concern::Cache, Some(refusal));
                    }
                    opened.and(Err(error))
                }
                Err(error) => Err(error),
            };
            match outcome {
                Ok(()) => backoff = Backoff::default(),
                Err(error) => backoff.after(&error).await,
            }
        }
    }

    async fn keep_in_step(&mut self, status: Status) -> Attempt {
        let edge = &self.held.edge;
        edge.trust.expect_current(&status.placement, status.signature)?;
        self.open(Some(&status.dates)).await?;
        self.pass_on_the_offer(&status);
        let trouble =
            status.trouble.map(|it| AttemptError::new(format!("the origin {}", quoted(&it))));
        edge.troubles.set(Concern::Origin, trouble.as_ref());
        Ok(())
    }

    fn pass_on_the_offer(&self, status: &Status) {
        locked(&self.held.edge.pace).feed_rate = status.feed_rate;
        let offer = match (status.feed.clone(), status.tier_feed.clone()) {
            (Some(feed), _) => Some(Offer { feed, kind: FeedKind::ForKeys }),
            (_, Some((tier, feed))) => Some(Offer { feed, kind: FeedKind::ForTier(tier) }),
            (None, None) => None,
        };
        if let Some(fetcher) = &self.serving.borrow().fetcher {
            fetcher.keys.offers.send_if_modified(|old| {
                let is_news = offer.is_some();
                *old = offer;
                is_news
            });
        }
    }

    /// Starts serving from the cache, unless it is serving already.
    async fn open(&mut self, dates: Option<&[(usize, u64)]>) -> Attempt {
        let Serving { view: earlier, fetcher, .. } = self.serving.borrow().clone();
        if let Some(fetcher) = fetcher {
            if let Some(dates) = dates {
                fetcher.view.set_dates(dates, None);
            }
            return Ok(());
        }
        // Every cache passes here before its first request, however it came.
        let held = Arc::clone(self.held);
        blocking(move || {
            held.edge.trust.expect_kept_by(held.cache.catalog())?;
            Attempt::Ok(held.edge.trust.save()?)
        })
        .await?;
        let held = Arc::clone(self.held);
        let dates = dates.map(<[_]>::to_vec);
        let prepared = blocking(move || {
            let view = View::new(held.cache.catalog().clone());
            if let Some(dates) = dates {
                let earlier = earlier.filter(|it| it.dated_edition_of(&view.catalog).is_some());
                view.set_dates(&dates, earlier.as_deref());
            }
            check_pinned_files(&held)?;
            let budget = Budget::of_cache(&held.edge.config, &held.cache);
            budget.enforce(&held.edge.room, &held.cache)?;
            held.cache.status().map(|status| (Arc::new(view), status, budget))
        });
        let (view, status, budget) = match prepared.await {
            Ok(prepared) => prepared,
            Err(error) => return Err(self.held.examine(&error).await.costly()),
        };

        let edge = &self.held.edge;
        let edition = view.catalog.edition();
        let user = edge.config.credentials.user();
        let keys_from = edge.config.key_source();
        tracing::info!(edge = user, edition, %keys_from, "serving from the cache");
        if !view.catalog.layout().private() {
            tracing::warn!(
                "this edge is NOT PRIVATE: the site has no privacy, so its requests and \
                 the broadcasts show which files are asked for"
            );
        } else if edge.draws_its_keys() {
            tracing::info!("the site is private, so the origin cannot read this edge's requests");
        }
        if let Err(error) = budget.check() {
            tracing::warn!("{error}, and the edge takes that");
        }
        let unfinished = std::mem::take(self.unfinished);
        let fetcher = Fetcher::start(self.held, Arc::clone(&view), &status, budget, &unfinished);
        let serving =
            Serving { view: Some(view), fetcher: Some(fetcher.clone()), is_updating: false };
        self.serving.send_replace(serving);
        locked(&edge.room.kept)
            .retain(fetcher.view.catalog.files().iter().map(|file| file.blake3()));
        Ok(())
    }

    async fn catch_up(
        &self,
        status: &Status,
        assembly: &mut Option<Arc<Assembly>>,
    ) -> Attempt<Option<Collected>> {
        let held = self.held;
        let edge = &*self.held.edge;
        edge.trust.expect_current(&status.placement, status.signature)?;
        self.pass_on_the_offer(status);
        let Some(announcement) = self.next_update().await? else {
            provision::expect_acceptable(edge, status.placement.parse()?).await?;
            return Ok(None);
        };
        let signature = announcement.signature;
        let collector =
            Collector::begin(edge, &held.placement, TransferKind::Update, announcement, assembly)?;
        let assembly = Arc::clone(&collector.assembly);
        collector.run().await?;
        Ok(Some(Collected { assembly, signature }))
    }

    /// `None` if the origin has none that the edge can take.
    async fn next_update(&self) -> Attempt<Option<Announcement>> {
        if self.has_refused_update {
            return Ok(None);
        }
        let edge = &self.held.edge;
        match edge.link.about(&self.held.placement).update().await {
            // The present edition is signed, but one on the way to it is not.
            Ok(update) if edge.trust.publisher.is_some() && update.signature.is_none() => Ok(None),
            Ok(update) => Ok(Some(update)),
            Err(error) if error.outlook == Outlook::Outdated => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// Pinned files are served straight from the cache, so a feed or their hashes must vouch for them.
fn check_pinned_files(held: &HeldCache) -> crate::Result<()> {
    if held.is_confirmed() {
        return Ok(());
    }
    let catalog = held.cache.catalog();
    for file in catalog.files() {
        if catalog.tier_of(file).is_pinned() {
            held.cache.read_pinned(file.name(), io::sink())?;
        }
    }
    Ok(())
}
