//! Gives an enumeration the names that users type.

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

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $type {
            type Err = $crate::Error;

            fn from_str(name: &str) -> $crate::Result<Self> {
                Self::ALL.iter().copied().find(|value| value.name() == name).ok_or_else(|| {
                    let (name, known) = ($crate::text::escape(name), [$($name),*].join(", "));
                    $crate::Error::invalid(format!("no {} is named \"{name}\"; use one of {known}", $what))
                })
            }
        }
    };
}

pub(super) use names;
