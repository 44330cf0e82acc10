//! The schemes and demand alphabets, by the names that users type.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::escape;
use crate::{Error, Result};

/// A way to fill caches and serve requests. `docs/schemes.md` compares them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Scheme {
    /// The exterior power of an MDS code: as good as knowing who will be active, at every t.
    #[default]
    Wedge,
    /// Theorem 3 of the paper: subfiles coded with an MDS code.
    Mds,
    /// Theorem 4: large caches and a broadcast of one subfile.
    SingleMessage,
    /// Theorem 2: the classic private scheme, with offline users asking for nothing.
    PrivacyKeys,
    /// Theorem 1: each user hides among virtual users who ask for everything else.
    VirtualUsers,
    /// Send the whole library (t = 0), or cache it all (t = 1).
    Uncoded,
}

/// What users may ask for.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Demands {
    /// Files, and any linear combination of them over GF(2^8).
    #[default]
    Any,
    /// Files, and XORs of them.
    Binary,
    /// Files alone. The broadcast is shorter where there are no more slots than active users.
    Files,
}

macro_rules! names {
    ($type:ident, $what:literal, $($variant:ident = $name:literal),*) => {
        impl $type {
            /// Every value, the default first.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name used on the command line and in catalogs.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),*
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.name())
            }
        }

        impl FromStr for $type {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self> {
                Self::ALL.iter().copied().find(|value| value.name() == name).ok_or_else(|| {
                    let (name, known) = (escape(name), [$($name),*].join(", "));
                    Error::invalid(format!("no {} is named \"{name}\"; use one of {known}", $what))
                })
            }
        }
    };
}

names!(
    Scheme,
    "scheme",
    Wedge = "wedge",
    Mds = "mds",
    SingleMessage = "single-message",
    PrivacyKeys = "privacy-keys",
    VirtualUsers = "virtual-users",
    Uncoded = "uncoded"
);
names!(Demands, "demand alphabet", Any = "any", Binary = "binary", Files = "files");
