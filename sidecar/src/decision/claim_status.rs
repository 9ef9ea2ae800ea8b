//! Describes the claim that a snapshot enforces.

/// What the API reports about a pod's claim.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClaimStatus {
    /// The hash of the annotation's text, if there is an annotation.
    pub hash: Option<String>,
    /// Why the claim cannot be used. The pod then reaches no domain and no IP address.
    pub error: Option<String>,
}

impl ClaimStatus {
    pub fn state(&self) -> &'static str {
        match (&self.hash, &self.error) {
            (_, Some(_)) => "invalid",
            (Some(_), None) => "valid",
            (None, None) => "none",
        }
    }
}
