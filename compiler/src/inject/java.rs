//! Makes Java use our trust store, and keeps the Java options that the container already has.

use egress_authority::trust::{JAVA_LAST_OPTIONS, JAVA_OPTIONS, JAVA_PASSWORD};
use serde_json::Value;

use crate::format::json::{list, text};

/// Returns the variable that should contain `option` in this container, and its value. That is `JAVA_TOOL_OPTIONS`
/// unless the container's own value is unknown, or a later variable would override ours.
///
/// An entry in `env` hides the same variable from `envFrom`. It could refer to the hidden one with
/// `$(JAVA_TOOL_OPTIONS)`, but Kubernetes leaves such a reference unexpanded if no source has the key, and Java then
/// refuses to start.
pub(super) fn variable_for(container: &Value, option: &str) -> (&'static str, String) {
    let own = |name: &str| list(container, "/env").iter().rfind(|variable| text(variable, "/name") == name);
    let is_overridden = own(JAVA_LAST_OPTIONS).is_some_and(|last| text(last, "/value").contains("ssl.trustStore"));
    let has_unknown_value = match own(JAVA_OPTIONS) {
        Some(own) => own.get("valueFrom").is_some(),
        None => list(container, "/envFrom").iter().any(|source| JAVA_OPTIONS.starts_with(text(source, "/prefix"))),
    };
    let [first, last] = variables(option);
    if has_unknown_value || is_overridden { last } else { first }
}

/// Returns both variables that can contain `option`. The container's unknown options may set the password of another
/// trust store, so the second variable sets our password too.
pub(super) fn variables(option: &str) -> [(&'static str, String); 2] {
    let with_password = format!("{option} -Djavax.net.ssl.trustStorePassword={JAVA_PASSWORD}");
    [(JAVA_OPTIONS, option.to_owned()), (JAVA_LAST_OPTIONS, with_password)]
}

/// Returns whether our option can be appended to the container's own variable.
pub(super) fn can_extend(name: &str, options: &str) -> bool {
    [JAVA_OPTIONS, JAVA_LAST_OPTIONS].contains(&name) && !options.contains("ssl.trustStore=")
}
