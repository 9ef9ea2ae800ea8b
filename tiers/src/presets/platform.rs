//! Lists the platforms that have limits of their own, which the compiler warns about.

/// The platform of a cluster. It is determined by the preset that a profile starts from.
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
