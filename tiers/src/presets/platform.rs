//! The platforms whose own limits the compiler warns of.

/// Known from the preset that a profile starts from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Platform {
    #[default]
    Other,
    Eks,
    GkeAutopilot,
    OpenShift,
}

impl Platform {
    pub(crate) fn of_preset(name: &str) -> Self {
        match name {
            "eks" => Self::Eks,
            "gke-autopilot" => Self::GkeAutopilot,
            "openshift" => Self::OpenShift,
            _ => Self::Other,
        }
    }
}
