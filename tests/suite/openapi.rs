//! What the OpenAPI document promises, apart from its prose and examples.

use serde_json::Value;

use crate::support::*;

/// Such as `{name: after, schema: {type: integer}}`.
fn outline(value: &Value) -> String {
    match value {
        Value::Object(members) if members.contains_key("$ref") => members["$ref"]
            .as_str()
            .unwrap()
            .rsplit('/')
            .next()
            .unwrap()
            .into(),
        Value::Object(members) => {
            let is_prose = |name: &str, value: &Value| {
                name == "example"
                    || (["summary", "description"].contains(&name) && value.is_string())
            };
            let kept = members
                .iter()
                .filter(|(name, value)| !is_prose(name, value));
            format!(
                "{{{}}}",
                kept.map(|(name, value)| format!("{name}: {}", outline(value)))
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        }
        Value::Array(items) => format!(
            "[{}]",
            items.iter().map(outline).collect::<Vec<_>>().join(", ")
        ),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

#[test]
fn the_served_document_is_as_it_was_reviewed() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let document = setup.start().json("/openapi.json");
    let mut lines = Vec::new();
    for (group, members) in ["paths", "components"]
        .into_iter()
        .flat_map(|part| document[part].as_object().unwrap())
    {
        for (name, member) in members.as_object().unwrap() {
            lines.push(format!("{group} {name} {}", outline(member)));
        }
    }
    insta::assert_snapshot!("openapi", lines.join("\n"));
}
