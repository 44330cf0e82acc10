//! What would help after an error, as data. A front end words it in terms of its own controls.

use std::fmt;

/// A remedy for an [`Error`](crate::Error), from [`Error::advice`](crate::Error::advice).
///
/// It displays in plain words that name no flag or command.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Advice {
    /// Make the slots larger, so that there are fewer.
    LargerSlots,
    /// Make the slots smaller.
    SmallerSlots,
    /// Make the slots at least this large.
    #[non_exhaustive]
    SlotSize {
        /// A size that works.
        bytes: u64,
    },
    /// Give each file a slot of its own.
    OnePerSlot,
    /// Place for fewer users.
    FewerUsers,
    /// Have no more active users than users.
    FewerActive,
    /// Start with fewer keys, and add more later.
    FewerKeys,
    /// Raise the ceiling on buffers.
    MoreRam {
        /// The least that the work needs.
        bytes: u64,
    },
    /// Place so that any combination may be asked for.
    AnyDemands,
    /// Keep privacy on, or choose the scheme `wedge`.
    PrivacyOrWedge,
    /// Choose another t. At least one of the two is given.
    #[non_exhaustive]
    OtherPoint {
        /// The nearest t that the same scheme can run.
        t: Option<u32>,
        /// The nearest t that `wedge` can run.
        wedge_t: Option<u32>,
    },
    /// Choose `wedge`, which is at least as good as the scheme that was refused.
    #[non_exhaustive]
    Wedge {
        /// The nearest t that it can run.
        t: u32,
    },
    /// Choose `wedge` at t = 1 with fewer active users, and serve the others in further rounds.
    #[non_exhaustive]
    MoreRounds {
        /// The most active users that work.
        active: u32,
    },
    /// Allow a larger cache.
    #[non_exhaustive]
    LargerCache {
        /// The least that works.
        bytes: u64,
    },
    /// Give the slots' size, or give the cache's as a share of the library.
    SlotSizeOrShare,
    /// Place with the settings that a site has already, or into a new folder.
    #[non_exhaustive]
    RepeatSettings {
        /// The site's folder.
        site: String,
    },
    /// Add keys to the cache.
    #[non_exhaustive]
    MoreKeys {
        /// The cache's user.
        user: u32,
        /// How many the request needs.
        needed: usize,
    },
    /// Read a whole feed, and not one for keys.
    WholeFeed,
    /// Apply the updates that the cache has missed, and then make any request anew.
    #[non_exhaustive]
    ApplyUpdates {
        /// The edition that the first of them leads to.
        first: u32,
        /// The edition that the last of them leads to.
        last: u32,
        /// Where a site's folder keeps the first, for as long as it keeps it.
        kept_as: String,
    },
    /// Check against a trusted catalog of this edition.
    #[non_exhaustive]
    TrustedCatalog {
        /// The edition that has arrived.
        edition: u32,
    },
    /// Take the catalog all the same, if the user accepts what it gives up.
    AllowWeakerCatalog,
    /// Allow the removals, if they are meant.
    AllowRemovals,
    /// Update without old files, if those are really gone.
    WithoutOldFiles,
    /// Give the old versions of the files, or do not insist on keeping the keys.
    OldFiles,
    /// Choose by the request itself, to decode one again while another is pending.
    ChooseDecodedRequest,
    /// Start the cache again from a whole feed.
    StartAgain,
    /// Open the cache again, since an update has moved it on.
    OpenAgain,
    /// Look the name up in the catalog.
    ListFiles,
    /// Say which request to decode.
    ChooseRequest,
    /// Deliver the shards that are missing.
    #[non_exhaustive]
    DeliverShards {
        /// Their numbers, from 1.
        missing: Vec<u32>,
        /// How many shards the broadcast has.
        count: u32,
    },
    /// Compute on the CPU.
    UseCpu,
    /// Advice that reads the same in any front end.
    Other(String),
}

impl From<&str> for Advice {
    fn from(text: &str) -> Self {
        Self::Other(text.to_owned())
    }
}

impl From<String> for Advice {
    fn from(text: String) -> Self {
        Self::Other(text)
    }
}

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::LargerSlots => "use larger slots",
            Self::SmallerSlots => "use smaller slots",
            Self::SlotSize { bytes } => return write!(f, "use slots of {bytes} bytes or more"),
            Self::OnePerSlot => "place one file in each slot to allow that",
            Self::FewerUsers => "place for fewer users",
            Self::FewerActive => "have fewer active users, or more users",
            Self::FewerKeys => "start with fewer keys, and add more later",
            Self::MoreRam { bytes } => return write!(f, "allow at least {bytes} bytes"),
            Self::AnyDemands => "a site that allows any demands does",
            Self::PrivacyOrWedge => "keep privacy on, or use wedge",
            Self::OtherPoint { t, wedge_t } => {
                let own = t.map(|t| format!("t = {t}"));
                let choices = own.into_iter().chain(wedge_t.map(|t| format!("wedge at t = {t}")));
                return write!(f, "use {}", choices.collect::<Vec<_>>().join(", or "));
            }
            Self::Wedge { t } => {
                let why = "at equal t, wedge has the same load and never more memory";
                return write!(f, "use wedge at t = {t}: {why}");
            }
            Self::MoreRounds { active } => {
                let why = "which serves more in rounds";
                return write!(f, "use wedge at t = 1 with {active} active users, {why}");
            }
            Self::LargerCache { bytes } => {
                return write!(
                    f,
                    "allow {} KiB or more, or choose the point by its t",
                    bytes / 1024
                );
            }
            Self::SlotSizeOrShare => "give the slots' size, or give the cache as a share",
            Self::RepeatSettings { .. } => "repeat its settings to add users, or use a new folder",
            Self::MoreKeys { .. } => "add keys to the cache",
            Self::WholeFeed => "use a whole feed",
            Self::ApplyUpdates { first, last, kept_as } => {
                let which = if first == last {
                    format!("update {first}")
                } else {
                    format!("updates {first} to {last}")
                };
                let kept = format!("the site's folder keeps update {first} as {kept_as}");
                return write!(
                    f,
                    "first apply {which} to the cache ({kept}, unless it is long past)"
                );
            }
            Self::TrustedCatalog { edition } => {
                return write!(
                    f,
                    "get the catalog of edition {edition} from a source that you trust"
                );
            }
            Self::AllowWeakerCatalog => "allow a weaker catalog only if you accept that",
            Self::AllowRemovals => "if the files are meant to go, allow the removals",
            Self::WithoutOldFiles => "if the old versions are gone, give no old files",
            Self::OldFiles => "give their old versions, or let the keys become void",
            Self::ChooseDecodedRequest => {
                "to decode an earlier request again, give the request itself"
            }
            Self::StartAgain => "start the cache again from a whole feed",
            Self::OpenAgain => "open it again",
            Self::ListFiles => "the catalog lists the files",
            Self::ChooseRequest => "choose one",
            Self::DeliverShards { .. } => "deliver what is missing",
            Self::UseCpu => "use the CPU back end",
            Self::Other(text) => text,
        })
    }
}
