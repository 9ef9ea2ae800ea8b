//! Defines a change that is not a destination gained or lost. `diff` prints it as a `~` row.

/// A changed setting, which affects how a policy is enforced or which pods it applies to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Setting {
    pub key: &'static str,
    pub old: String,
    pub new: String,
    /// Whether some pod may reach more after the change.
    pub widens: bool,
}

impl Setting {
    /// Returns the row for a comparison that was given up.
    pub fn too_many(key: &'static str) -> Self {
        Self { key, old: "too many to compare".to_owned(), new: "assumed to be wider".to_owned(), widens: true }
    }
}
