//! Points a container's Java at our trust store, without taking away the options that it has.

use egress_authority::trust::{JAVA_LAST_OPTIONS, JAVA_OPTIONS, JAVA_PASSWORD};
use serde_json::Value;

use crate::json::{list, text};

/// The variable and the options for this container, in the place of `JAVA_TOOL_OPTIONS` with `option`.
///
/// An entry in `env` hides the same variable from `envFrom`. It could refer to that with `$(JAVA_TOOL_OPTIONS)`, but
/// Kubernetes leaves such a reference as it is if no source has the key, and Java then refuses to start.
pub(super) fn variable_for(container: &Value, option: &str) -> (&'static str, String) {
    let own = |name: &str| list(container, "/env").iter().rfind(|variable| text(variable, "/name") == name);
    let is_overridden = own(JAVA_LAST_OPTIONS).is_some_and(|last| text(last, "/value").contains("ssl.trustStore"));
    let is_unseen = match own(JAVA_OPTIONS) {
        Some(own) => own.get("valueFrom").is_some(),
        None => list(container, "/envFrom").iter().any(|source| JAVA_OPTIONS.starts_with(text(source, "/prefix"))),
    };
    let [first, last] = variables(option);
    if is_unseen || is_overridden { last } else { first }
}

/// Both forms. Options that cannot be seen may give the password of another store, so the second gives ours.
pub(super) fn variables(option: &str) -> [(&'static str, String); 2] {
    let with_password = format!("{option} -Djavax.net.ssl.trustStorePassword={JAVA_PASSWORD}");
    [(JAVA_OPTIONS, option.to_owned()), (JAVA_LAST_OPTIONS, with_password)]
}

/// Whether ours can be added to a variable of the container's own.
pub(super) fn can_extend(name: &str, options: &str) -> bool {
    [JAVA_OPTIONS, JAVA_LAST_OPTIONS].contains(&name) && !options.contains("ssl.trustStore=")
}
