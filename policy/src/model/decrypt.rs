//! Defines a policy's `decrypt` key, which selects the allowed domains whose TLS the proxy decrypts.

use std::str::FromStr;

use crate::diagnostics::Invalid;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decrypt {
    /// Decrypt only the domains and ports that have request rules or a credential.
    #[default]
    Needed,
    /// Also decrypt every allowed domain on TCP ports 80 and 443, except where a rule has `inspect: false`.
    All,
}

impl Decrypt {
    pub(crate) const NAMES: [&str; 2] = ["needed", "all"];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Needed => "needed",
            Self::All => "all",
        }
    }
}

impl FromStr for Decrypt {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known =
            [Self::Needed, Self::All].into_iter().find(|value| value.as_str().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| Invalid::choice("`decrypt` value", text, &Self::NAMES))
    }
}
