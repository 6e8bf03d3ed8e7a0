//! Every field of the resource, from the schema that the API server enforces.

use serde_json::{Value, json};

use super::table;

/// Up to this length, a field's own rule says more than its schema's bound.
const LONGEST_NAME: u64 = 253;

pub fn page() -> String {
    let definition = json!(tidecache_crds::definition());
    let root = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"];
    section("spec", &root["spec"]) + &section("status", &root["status"])
}

/// A table of an object's fields, and then a section for each that has fields of its own.
fn section(path: &str, schema: &Value) -> String {
    let object = schema.get("items").unwrap_or(schema);
    let fields = || object["properties"].as_object().into_iter().flatten();
    let is_required =
        |name: &str| object["required"].as_array().is_some_and(|all| all.contains(&name.into()));
    let row = |(name, field): (&String, &Value)| {
        let title = match has_section(name, field) {
            true => format!(
                "[`{name}`](#{})",
                format!("{path}{name}").replace(['.', '[', ']'], "").to_lowercase()
            ),
            false => format!("`{name}`"),
        };
        let default = match &field["default"] {
            _ if is_required(name) => "required".to_owned(),
            Value::String(text) if !text.is_empty() => format!("`{text}`"),
            plain @ (Value::Number(_) | Value::Bool(_)) => format!("`{plain}`"),
            _ => String::new(),
        };
        [
            title,
            default,
            allowed(field),
            field["description"].as_str().unwrap_or_default().to_owned(),
        ]
    };
    let own = match path.starts_with("status") {
        true => table(
            ["Field", "Meaning"],
            fields().map(row).map(|[title, _, _, meaning]| [title, meaning]),
        ),
        false => table(["Field", "Default", "Allowed", "Meaning"], fields().map(row)),
    };
    let across = String::from_iter(rules(object).map(|rule| format!("- {rule}\n")));
    let across = if across.is_empty() {
        across
    } else {
        format!("\nIt is refused with these messages:\n\n{across}")
    };
    let inner = fields().filter(|(name, field)| has_section(name, field)).map(|(name, field)| {
        section(
            &format!("{path}.{name}{}", if field["type"] == "array" { "[]" } else { "" }),
            field,
        )
    });
    let level = if path.contains('.') { "###" } else { "##" };
    format!("\n{level} `{path}`\n{own}{across}{}", String::from_iter(inner))
}

/// A condition's fields are Kubernetes' own.
fn has_section(name: &str, field: &Value) -> bool {
    name != "conditions" && field.get("items").unwrap_or(field).get("properties").is_some()
}

fn rules(schema: &Value) -> impl Iterator<Item = String> {
    schema["x-kubernetes-validations"].as_array().into_iter().flatten().filter_map(|rule| {
        let field = rule["fieldPath"].as_str().map(|path| format!("`{}`: ", &path[1..]));
        Some(field.unwrap_or_default() + rule["message"].as_str()?)
    })
}

fn allowed(field: &Value) -> String {
    let choices = field["enum"].as_array().map(|all| {
        Vec::from_iter(all.iter().filter_map(Value::as_str).map(|name| format!("`{name}`")))
            .join(", ")
    });
    let range = field["minimum"].as_f64().map(|least| match field["maximum"].as_f64() {
        Some(most) => format!("{least} to {most}"),
        None => format!("{least} or more"),
    });
    // The page's first lines say how sizes and durations are written.
    let short = |rule: String| {
        rule.trim_start_matches("must be ").split(", written like").take(1).collect::<String>()
    };
    let own_rules =
        Vec::from_iter(rules(field).filter(|_| field.get("properties").is_none()).map(short));
    let count =
        field.get("maxItems").or(field.get("maxProperties")).map(|most| format!("up to {most}"));
    let length = field
        .get("maxLength")
        .filter(|most| own_rules.is_empty() || most.as_u64() > Some(LONGEST_NAME))
        .map(|most| format!("up to {most} characters"));
    Vec::from_iter(choices.into_iter().chain(range).chain(own_rules).chain(count).chain(length))
        .join("; ")
}
