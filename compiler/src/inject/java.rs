//! Points a container's Java at our trust store, without taking away the options that it has.

use egress_authority::trust::{JAVA_OPTIONS, JAVA_PASSWORD};
use serde_json::Value;

use crate::json::{list, text};

/// Every Java reads this one too, after the other and after its command line.
const LAST_OPTIONS: &str = "_JAVA_OPTIONS";

/// The variable and the options for this container, in the place of `JAVA_TOOL_OPTIONS` with `option`.
///
/// An entry in `env` hides the same variable from `envFrom`. It could refer to that with `$(JAVA_TOOL_OPTIONS)`, but
/// Kubernetes leaves such a reference as it is if no source has the key, and Java then refuses to start.
pub(super) fn variable_for(container: &Value, option: &str) -> (&'static str, String) {
    let is_unseen = match list(container, "/env").iter().rfind(|variable| text(variable, "/name") == JAVA_OPTIONS) {
        Some(own) => own.get("valueFrom").is_some(),
        None => list(container, "/envFrom").iter().any(|source| JAVA_OPTIONS.starts_with(text(source, "/prefix"))),
    };
    let [first, last] = variables(option);
    if is_unseen { last } else { first }
}

/// Both forms. Options that cannot be seen may give the password of another store, so the second gives ours.
pub(super) fn variables(option: &str) -> [(&'static str, String); 2] {
    let with_password = format!("{option} -Djavax.net.ssl.trustStorePassword={JAVA_PASSWORD}");
    [(JAVA_OPTIONS, option.to_owned()), (LAST_OPTIONS, with_password)]
}

/// Whether ours can be added to a variable of the container's own.
pub(super) fn can_extend(name: &str, options: &str) -> bool {
    [JAVA_OPTIONS, LAST_OPTIONS].contains(&name) && !options.contains("ssl.trustStore=")
}
