//! What `inspect` and `verify` both say of a file or a folder.

use serde::Serialize;
use veilcast::Catalog;
use veilcast::planning::SitePlan;
use veilcast::planning::{Globs, Layout, Tiers};
use veilcast::reports::{CacheStatus, CatalogFile, Description, KeyStock, PlacementId};
use veilcast::running::{FeedKind, Shard};

use crate::cli::report::{self, Facts, bytes, count, numbers};
use crate::cli::{Failure, Outcome};

#[derive(Serialize)]
pub struct Summary<'a> {
    kind: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    placement: Option<PlacementId>,
    #[serde(flatten)]
    catalog: Option<CatalogFields<'a>>,
    #[serde(flatten)]
    details: Details<'a>,
}

#[derive(Serialize)]
struct CatalogFields<'a> {
    #[serde(skip)]
    catalog: &'a Catalog,
    layout: &'a Layout,
    tiers: &'a Tiers,
    edition: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    plan: Option<PlanFields<'a>>,
}

#[derive(Serialize)]
struct PlanFields<'a> {
    cache_bytes: u64,
    deadline: f64,
    keys: &'a [u32],
    classes: &'a [u32],
}

impl<'a> PlanFields<'a> {
    fn of(plan: &'a SitePlan) -> Self {
        let SitePlan { cache_bytes, deadline, keys, classes, .. } = plan;
        Self { cache_bytes: *cache_bytes, deadline: deadline.as_secs_f64(), keys, classes }
    }

    fn add_to(&self, facts: &mut Facts) {
        let listed =
            |numbers: &[u32]| Vec::from_iter(numbers.iter().map(u32::to_string)).join(", ");
        let budget = bytes(self.cache_bytes);
        facts.add("plan", format!("{budget} for each user, and a deadline of {} s", self.deadline));
        if self.keys.iter().any(|&keys| keys > 0) {
            facts.add("stock", format!("{} keys", listed(self.keys)));
        }
        if !self.classes.is_empty() {
            facts.add("classes", format!("{} slots", listed(self.classes)));
        }
    }
}

/// The fields that depend on the kind.
#[derive(Serialize)]
#[serde(untagged)]
enum Details<'a> {
    Site {
        users: &'a [u32],
        #[serde(serialize_with = "patterns")]
        excluded: &'a Globs,
    },
    Catalog {},
    Cache {
        user: u32,
        keys_left: Option<usize>,
        own_keys: usize,
        keys_by_tier: &'a [Option<KeyStock>],
        has_digests: bool,
    },
    Request {
        user: u32,
        slots: usize,
        tier: usize,
    },
    Broadcast {
        users: &'a [u32],
        bytes: u64,
        shard: Shard,
    },
    Feed {
        bytes: u64,
        for_keys: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        tier: Option<usize>,
        #[serde(skip)]
        kind: FeedKind,
    },
    Pack {
        user: u32,
        keys: u32,
    },
    Update {
        edition: u32,
        follows: PlacementId,
        bytes: u64,
    },
    Exclusions {
        #[serde(serialize_with = "patterns")]
        excluded: &'a Globs,
    },
    Component {
        user: Option<u32>,
    },
}

fn patterns<S: serde::Serializer>(globs: &Globs, serializer: S) -> Result<S::Ok, S::Error> {
    globs.patterns().serialize(serializer)
}

impl<'a> Summary<'a> {
    pub fn of(description: &'a Description) -> Outcome<Self> {
        Ok(match description {
            Description::Site { catalog, users, excluded, .. } => {
                Self::with_catalog("site", catalog, Details::Site { users, excluded })
            }
            Description::Catalog(catalog) => {
                Self::with_catalog("catalog", catalog, Details::Catalog {})
            }
            Description::Cache { catalog, user, status, .. } => {
                Self::with_catalog("cache", catalog, Details::of_cache(*user, status))
            }
            Description::Feed { catalog, kind, bytes, .. } => {
                let for_keys = *kind != FeedKind::Whole;
                let tier = report::tier_of_feed(*kind);
                Self::with_catalog(
                    "feed",
                    catalog,
                    Details::Feed { bytes: *bytes, for_keys, tier, kind: *kind },
                )
            }
            Description::Request(request) => {
                let user = request.user();
                let details =
                    Details::Request { user, slots: request.slots(), tier: request.tier() + 1 };
                Self::new("request", request.placement(), details)
            }
            &Description::Broadcast { placement, shard, ref users, bytes, .. } => {
                Self::new("broadcast", placement, Details::Broadcast { users, bytes, shard })
            }
            &Description::Keys { placement, user, count, .. } => {
                Self::new("key-pack", placement, Details::Pack { user, keys: count })
            }
            &Description::Update { placement, follows, edition, bytes, .. } => {
                Self::new("update", placement, Details::Update { edition, follows, bytes })
            }
            &Description::Component { kind, placement, user, .. } => {
                Self::new(kind, placement, Details::Component { user })
            }
            Description::Exclusions(excluded) => {
                let details = Details::Exclusions { excluded };
                Self { kind: "exclusions", placement: None, catalog: None, details }
            }
            _ => return Err(Failure::new("this command cannot show that kind of file")),
        })
    }

    fn new(kind: &'static str, placement: PlacementId, details: Details<'a>) -> Self {
        Self { kind, placement: Some(placement), catalog: None, details }
    }

    fn with_catalog(kind: &'static str, catalog: &'a Catalog, details: Details<'a>) -> Self {
        let fields = CatalogFields {
            catalog,
            layout: catalog.layout(),
            tiers: catalog.tiers(),
            edition: catalog.edition(),
            plan: catalog.plan().map(PlanFields::of),
        };
        Self { kind, placement: Some(catalog.id()), catalog: Some(fields), details }
    }

    pub fn catalog(&self) -> Option<&'a Catalog> {
        self.catalog.as_ref().map(|fields| fields.catalog)
    }

    /// The kind, for people.
    pub fn noun(&self) -> String {
        match self.details {
            Details::Exclusions { .. } => "list of patterns".to_owned(),
            _ => self.kind.replace('-', " "),
        }
    }

    pub fn facts(&self) -> Facts {
        let mut facts = Facts::default();
        if let Details::Cache { user, .. } = self.details {
            facts.add("user", user);
        }
        if let Some(catalog) = self.catalog() {
            add_catalog(catalog, &mut facts);
        }
        if let Some(CatalogFields { plan: Some(plan), .. }) = &self.catalog {
            plan.add_to(&mut facts);
        }
        self.details.add_to(&mut facts);
        if let Some(CatalogFields { edition: edition @ 1.., .. }) = self.catalog {
            facts.add("edition", edition);
        }
        if let Some(placement) = self.placement {
            facts.add("placement", placement);
        }
        facts
    }
}

impl<'a> Details<'a> {
    fn of_cache(user: u32, status: &'a CacheStatus) -> Self {
        let stocks = status.keys_by_tier.iter().flatten();
        Self::Cache {
            user,
            keys_left: status.keys_left,
            own_keys: stocks.map(|stock| stock.own).min().unwrap_or(0),
            keys_by_tier: &status.keys_by_tier,
            has_digests: status.has_digests,
        }
    }

    fn add_to(&self, facts: &mut Facts) {
        match *self {
            Self::Site { users, excluded } => {
                facts.excluded(excluded).add("caches", numbers(users));
            }
            Self::Cache { keys_left, own_keys, keys_by_tier, has_digests, .. } => {
                match keys_left {
                    Some(left) => facts.add("keys left", left),
                    None => facts.add("keys left", "none needed"),
                };
                if has_digests {
                    facts.add("own keys", format!("{own_keys} of those, drawn from a feed"));
                }
                let stocks = keys_by_tier.iter().flatten();
                let left: Vec<String> = stocks.map(|stock| stock.left.to_string()).collect();
                if left.len() > 1 {
                    facts.add("by tier", left.join(", "));
                }
            }
            Self::Request { user, slots, .. } => {
                facts.add("user", user).add("slots", slots);
            }
            Self::Broadcast { users, bytes: size, shard } => {
                facts.add("users", numbers(users)).add("size", bytes(size));
                if shard != Shard::WHOLE {
                    facts.add("shard", shard);
                }
            }
            Self::Feed { bytes: size, kind, .. } => {
                facts.add("size", format!("{}, as {}", bytes(size), report::feed(kind)));
            }
            Self::Pack { user, keys } => {
                facts.add("user", user).add("keys", keys);
            }
            Self::Update { edition, follows, bytes: size } => {
                facts.add("edition", edition).add("size", bytes(size)).add("follows", follows);
            }
            Self::Exclusions { excluded } => {
                facts.excluded(excluded);
            }
            Self::Component { user: Some(user) } => {
                facts.add("user", user);
            }
            Self::Component { user: None } | Self::Catalog {} => {}
        }
    }
}

fn add_catalog(catalog: &Catalog, facts: &mut Facts) {
    let files = catalog.files();
    let tiers = catalog.tiers();
    let total = bytes(files.iter().map(CatalogFile::size).sum());
    let library = format!("{}, {total}", count(files.len(), "file"));
    if let [only] = &tiers[..] {
        facts.add("library", format!("{library}, in {}", slots(only))).layout(only);
        return;
    }
    let sent = tiers.iter().filter(|tier| !tier.is_pinned()).count();
    facts.add("library", format!("{library}, in {}", count(sent, "tier")));
    for tier in tiers.iter() {
        if tier.is_pinned() {
            facts.add("pinned", bytes(tier.cache_bytes()));
        } else {
            facts.add("tier", format!("{}: {}", tier.tier() + 1, slots(tier))).layout(tier);
        }
    }
}

fn slots(layout: &Layout) -> String {
    format!("{} of {}", count(layout.slots(), "slot"), bytes(layout.slot_bytes()))
}
