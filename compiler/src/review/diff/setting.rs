//! Defines a change that is not a destination gained or lost. `diff` prints it as a `~` row.

/// A changed setting, which affects how a policy is enforced or which pods it applies to.
pub struct Setting {
    pub key: &'static str,
    pub old: String,
    pub new: String,
    /// Whether some pod may reach more after the change.
    pub widens: bool,
}
