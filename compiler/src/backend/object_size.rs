//! Checks that a generated object is small enough for Kubernetes to store, and for `kubectl apply` to send.

use egress_policy::{Code, Diagnostic};
use serde_json::Value;

use crate::format::json::text;
use crate::format::manifest::Manifest;

/// The most data that a ConfigMap may contain. etcd's limit for an object of any kind is only 1.5 times as much.
pub(super) const MAX_OBJECT_BYTES: usize = 1 << 20;
/// Client-side apply stores a copy of the object in an annotation of at most this size.
const MAX_APPLY_BYTES: usize = 256 << 10;
/// Room for that annotation's key, and for the namespace that kubectl adds to the copy.
const APPLY_OVERHEAD: usize = 200;

/// Returns an error with this `help` if Kubernetes cannot store the object, or a warning if client-side apply cannot.
pub(super) fn check(manifest: &Manifest, help: &str) -> Option<Diagnostic> {
    let object = &manifest.object;
    let applied = object.to_string().len() + APPLY_OVERHEAD;
    let data = object.get("data").and_then(Value::as_object);
    let stored = data.map_or(applied, |data| data.values().filter_map(Value::as_str).map(str::len).sum());
    let subject = format!("the {} `{}`", text(object, "/kind"), text(object, "/metadata/name"));
    if stored > MAX_OBJECT_BYTES {
        let size = stored.div_ceil(1024);
        let message = format!("{subject} would be {size} KiB, and Kubernetes stores at most 1024 KiB");
        return Some(Diagnostic::error(Code::ObjectSize, message).help(help));
    }
    let message = format!("{subject} is larger than the 256 KiB that client-side apply accepts");
    let warning = Diagnostic::warning(Code::ObjectSize, message).help("use `kubectl apply --server-side`");
    (applied > MAX_APPLY_BYTES).then_some(warning)
}

#[cfg(test)]
mod tests {
    use egress_policy::Severity;
    use serde_json::json;

    use super::*;

    #[test]
    fn config_map_may_have_exactly_one_mebibyte_of_data() {
        let severity = |bytes: usize| {
            let object = json!({"kind": "ConfigMap", "data": {"key": "x".repeat(bytes)}});
            check(&Manifest { comment: None, object }, "").map(|diagnostic| diagnostic.severity)
        };
        assert_eq!(
            [255 << 10, 1 << 20, (1 << 20) + 1].map(severity),
            [None, Some(Severity::Warning), Some(Severity::Error)]
        );
    }
}
