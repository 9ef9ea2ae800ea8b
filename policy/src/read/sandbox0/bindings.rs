//! Reads sandbox0's credential bindings. Each says which headers the values of a source are written to.

use std::collections::HashMap;

use super::values::one_of;
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{Credential, Template};
use crate::read::fields::Fields;
use crate::read::{credentials, value};
use crate::syntax::{Node, Value};

const KEYS: [&str; 4] = ["ref", "sourceRef", "projection", "cachePolicy"];
const PROJECTION_KEYS: [&str; 6] =
    ["type", "httpHeaders", "placeholderSubstitution", "tlsClientCertificate", "usernamePassword", "sshProxy"];

pub struct Binding {
    pub source: String,
    pub headers: Vec<(String, Template)>,
}

/// The bindings, keyed by `ref`. A binding that had errors is `None`.
pub type Bindings<'a> = HashMap<&'a str, Option<Binding>>;

/// Reads the bindings from both places where the policy's top-level map, `top`, may have them.
pub fn read<'a>(top: &Fields<'a>, diagnostics: &mut Diagnostics) -> Bindings<'a> {
    let legacy = top.non_null("credentials").filter(|node| matches!(node.value, Value::Map(_)));
    let legacy = legacy.and_then(|node| Fields::new(node, "`credentials`", &["bindings"], diagnostics));
    let mut bindings = Bindings::new();
    for list in legacy.iter().filter_map(|fields| fields.non_null("bindings")).chain(top.non_null("credentialBindings"))
    {
        for item in credentials::limited_list(list, diagnostics) {
            binding(item, &mut bindings, diagnostics);
        }
    }
    bindings
}

fn binding<'a>(node: &'a Node, bindings: &mut Bindings<'a>, diagnostics: &mut Diagnostics) -> Option<()> {
    let fields = Fields::new(node, "a binding", &KEYS, diagnostics)?;
    let reference = fields.required("ref", "shop", diagnostics)?;
    let read = diagnostics.unless_errors(|diagnostics| {
        let source =
            value::parsed(fields.required("sourceRef", "shop", diagnostics)?, diagnostics, Credential::file_name)?;
        let projection = fields.required("projection", "{type: http_headers, httpHeaders: …}", diagnostics)?;
        let projection = Fields::new(projection, "a projection", &PROJECTION_KEYS, diagnostics)?;
        one_of(&projection, "type", &["http_headers"], diagnostics)?;
        let headers = projection.required("httpHeaders", "{headers: […]}", diagnostics)?;
        let headers = Fields::new(headers, "`httpHeaders`", &["headers"], diagnostics)?.non_null("headers");
        let headers = headers.map(|list| value::list(list, diagnostics)).unwrap_or_default();
        Some(Binding { source, headers: headers.iter().filter_map(|item| header(item, diagnostics)).collect() })
    });
    if bindings.insert(value::text(reference, diagnostics)?, read).is_some() {
        let error = Diagnostic::error(Code::Conflict, "two bindings have this `ref`").at(&reference.location, "");
        diagnostics.push(error.help("give each binding a different `ref`"));
    }
    Some(())
}

fn header(node: &Node, diagnostics: &mut Diagnostics) -> Option<(String, Template)> {
    let fields = Fields::new(node, "a header", &["name", "valueTemplate"], diagnostics)?;
    let name =
        value::parsed(fields.required("name", "Authorization", diagnostics)?, diagnostics, Credential::header_name);
    let template = fields.required("valueTemplate", "\"Bearer {{.token}}\"", diagnostics)?;
    name.zip(value::parsed(template, diagnostics, str::parse))
}
