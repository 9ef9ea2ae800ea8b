//! Gives YAML the meaning that Docker Compose gives it: `yes` is text, and a map's own keys win over merged ones.

use egress_policy::document::{Node, Value as Yaml};
use egress_policy::{Code, Diagnostic, Location};
use serde_json::{Map, Value};

use super::yaml11;

/// Converts a document, with its aliases and merge keys expanded.
pub(crate) fn to_json(node: &Node) -> Result<Value, Diagnostic> {
    Ok(match &node.value {
        Yaml::Null => Value::Null,
        Yaml::Scalar { text, plain: false } => Value::from(&**text),
        Yaml::Scalar { text, .. } => match &**text {
            "true" | "True" | "TRUE" => Value::Bool(true),
            "false" | "False" | "FALSE" => Value::Bool(false),
            text => yaml11::number(text).unwrap_or_else(|| Value::from(text)),
        },
        Yaml::List(items) => items.iter().map(to_json).collect::<Result<_, _>>()?,
        Yaml::Map(_) => {
            let entries = entries(node)?.into_iter().map(|entry| Ok((entry.name.to_owned(), to_json(entry.value)?)));
            Value::Object(entries.collect::<Result<Map<_, _>, Diagnostic>>()?)
        }
    })
}

/// Returns the first line of the value at a JSON pointer, or of the nearest enclosing value that exists.
pub(crate) fn locate(document: &Node, pointer: &str) -> Location {
    let (mut node, mut start) = (document, document.location.span.start);
    for step in pointer.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~")) {
        let found = match &node.value {
            Yaml::List(items) => step.parse().ok().and_then(|index: usize| items.get(index)).map(|item| (item, item)),
            _ => {
                let mut entries = entries(node).unwrap_or_default().into_iter();
                entries.find(|entry| entry.name == step).map(|entry| (entry.key, entry.value))
            }
        };
        let Some((key, value)) = found else { break };
        (node, start) = (value, key.location.span.start);
    }
    let source = &node.location.source;
    let whole = source.text().get(start..node.location.span.end).unwrap_or_default();
    source.locate(start..start + whole.find('\n').unwrap_or(whole.len()))
}

struct Entry<'a> {
    name: &'a str,
    key: &'a Node,
    value: &'a Node,
}

/// Returns a map's own entries, followed by the merged ones that they do not replace.
fn entries(map: &Node) -> Result<Vec<Entry<'_>>, Diagnostic> {
    let error = |code, node: &Node, message: &str, help: &str| {
        Err(Diagnostic::error(code, message).at(&node.location, "").help(help))
    };
    let Yaml::Map(written) = &map.value else {
        return error(Code::WrongType, map, "only a map can be merged", "give `<<` the alias of a map");
    };
    let (mut own, mut merged, mut names) = (Vec::new(), Vec::new(), std::collections::HashSet::new());
    for (key, value) in written.iter() {
        let Yaml::Scalar { text: name, plain } = &key.value else {
            return error(Code::WrongType, key, "this key is not a string", "put it in quotes");
        };
        if !names.insert(&**name) {
            let help = "keep one of them; to merge several maps, write `<<: [*first, *second]`";
            return error(Code::RepeatedKey, key, &format!("`{name}` is given twice"), help);
        }
        match &value.value {
            _ if !(*plain && &**name == "<<") => own.push(Entry { name, key, value }),
            Yaml::List(maps) => merged.extend(maps.iter()),
            _ => merged.push(value),
        }
    }
    for map in merged {
        own.extend(entries(map)?.into_iter().filter(|entry| names.insert(entry.name)));
    }
    Ok(own)
}

#[cfg(test)]
mod tests {
    use egress_policy::{Source, document};
    use serde_json::json;

    use super::*;

    fn parsed(text: &str) -> Node {
        document::parse(&Source::new("compose.yaml", text)).unwrap().remove(0)
    }

    #[test]
    fn own_keys_win_over_merged_ones_wherever_they_stand_and_earlier_maps_over_later_ones() {
        let node = parsed("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}");
        assert_eq!(to_json(&node).unwrap()["c"], json!({"x": 3, "y": 1, "z": 2}));
        assert_eq!(locate(&node, "/c/z").line(), 2);
    }

    #[test]
    fn scalars_have_the_meaning_that_compose_gives_them() {
        let values = to_json(&parsed("[no, true, 'true', 22:22, 0440, 1.5]")).unwrap();
        assert_eq!(values, json!(["no", true, "true", "22:22", 288, 1.5]));
    }
}
