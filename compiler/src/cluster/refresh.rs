//! Makes the kubelet refresh a pod's volumes immediately, instead of at its next sync about a minute later.

use std::time::{Duration, SystemTime};

use super::client::{Cluster, Failure};

/// Any change to a pod has that effect.
const REFRESH_ANNOTATION: &str = "egress-compile/refresh";
/// The kubelet may see the annotation before it sees the new content of a volume, so a pod that stays behind is
/// annotated again.
pub(super) const REFRESH_INTERVAL: Duration = Duration::from_secs(2);

impl Cluster {
    pub(super) fn refresh_volumes(&self, namespace: &str, pod: &str) -> Result<(), Failure> {
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        self.annotate(namespace, pod, REFRESH_ANNOTATION, &now.as_millis().to_string())
    }
}
