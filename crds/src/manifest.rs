//! Reads a `CacheCluster` from text, refusing what `kubectl apply` would refuse.

use std::collections::BTreeMap;

use k8s_openapi::{api::core::v1::Secret, apimachinery::pkg::apis::meta::v1::ObjectMeta};
use kube::Resource;
use serde::Deserialize;
use serde_json::Value;
use serde_saphyr::budget::{Budget, BudgetBreach};

use crate::{CacheCluster, CacheClusterSpec, Problem, spelling, validate::NAME};

const KIND: &str = "CacheCluster";
const SECRET_FIELDS: [&str; 7] =
    ["apiVersion", "kind", "metadata", "type", "immutable", "data", "stringData"];

/// Why a text does not give a `CacheCluster`.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("not valid YAML: {0}")]
    Yaml(String),
    #[error("no document is of kind {KIND}")]
    NoCluster,
    #[error("one {KIND} is wanted, and there are {count}, at lines {lines:?}")]
    Several { count: usize, lines: Vec<usize> },
    #[error("{KIND} number {0}: {1}")]
    Nth(usize, Box<Error>),
    #[error("the Secret {name:?} {fault}")]
    Secret { name: String, fault: String },
    #[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))]
    Invalid(Vec<Problem>),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Document {
    #[serde(default)]
    api_version: String,
    #[serde(rename = "kind")]
    _kind: Value,
    #[serde(default)]
    metadata: ObjectMeta,
    #[serde(default)]
    spec: CacheClusterSpec,
    #[serde(default, rename = "status")]
    _status: Value,
}

/// Each Secret's keys and values, by its name.
pub type Secrets = BTreeMap<String, BTreeMap<String, Vec<u8>>>;

/// Checks YAML or JSON text with one cluster. Documents of other kinds are passed over.
pub fn parse(text: &str) -> Result<CacheCluster, Error> {
    Ok(parse_with_secrets(text)?.0)
}

/// The same, with the Secrets that stand beside the cluster.
pub fn parse_with_secrets(text: &str) -> Result<(CacheCluster, Secrets), Error> {
    let (clusters, secrets) = parse_all(text)?;
    let [cluster] = clusters.try_into().map_err(|all: Vec<CacheCluster>| {
        let lines = (1..)
            .zip(text.lines())
            .filter(|(_, line)| line.contains("kind") && line.contains(KIND));
        Error::Several { count: all.len(), lines: lines.map(|(number, _)| number).collect() }
    })?;
    Ok((cluster, secrets))
}

/// Checks every cluster, of which there must be some.
pub fn parse_all(text: &str) -> Result<(Vec<CacheCluster>, Secrets), Error> {
    // `kubectl get -o yaml` puts them in a List.
    let unlisted = |mut document: Value| match document.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        _ => vec![document],
    };
    let is_list =
        |document: &Value| document["kind"].as_str().is_some_and(|kind| kind.ends_with("List"));
    let all = documents(text)?
        .into_iter()
        .flat_map(|one| if is_list(&one) { unlisted(one) } else { vec![one] });
    let (clusters, others): (Vec<_>, Vec<_>) = all.partition(|document| document["kind"] == KIND);
    let is_ours = |document: &&Value| {
        let [version, kind] =
            ["apiVersion", "kind"].map(|field| document[field].as_str().unwrap_or_default());
        version.starts_with(&*CacheCluster::group(&())) || kind.eq_ignore_ascii_case(KIND)
    };
    if let Some(document) = others.iter().find(is_ours) {
        let reason = format!("must be {KIND}, not {}", document["kind"]);
        return Err(Error::Invalid(vec![Problem { path: "kind".to_owned(), reason }]));
    }
    let count = clusters.len();
    let checked = |(number, document)| {
        cluster(document)
            .map_err(|error| if count == 1 { error } else { Error::Nth(number, error.into()) })
    };
    let clusters = (1..).zip(clusters).map(checked).collect::<Result<Vec<_>, _>>()?;
    let secrets = others.into_iter().filter(|document| document["kind"] == "Secret");
    let secrets = secrets.map(secret).collect::<Result<_, _>>()?;
    if count == 0 { Err(Error::NoCluster) } else { Ok((clusters, secrets)) }
}

/// Each document of YAML or JSON text.
pub fn documents(text: &str) -> Result<Vec<Value>, Error> {
    serde_saphyr::from_multiple(text).map_err(|error| {
        Error::Yaml(match error.without_snippet() {
            serde_saphyr::Error::Budget { breach, .. } => past_a_limit(breach),
            _ => error.to_string().replace(", set DuplicateKeyPolicy in Options if acceptable", ""),
        })
    })
}

/// Words for the parser's limits, which it names only in its own terms.
fn past_a_limit(breach: &BudgetBreach) -> String {
    let limits = Budget::default();
    match breach {
        BudgetBreach::Nodes { .. } | BudgetBreach::Events { .. } => {
            format!("it has over {} values, counting those that aliases repeat", limits.max_nodes)
        }
        BudgetBreach::Depth { .. } => format!("it is nested over {} levels deep", limits.max_depth),
        BudgetBreach::Documents { .. } => format!("it has over {} documents", limits.max_documents),
        _ => "its anchors and aliases repeat too much".to_owned(),
    }
}

/// An error does not repeat the parser's, which could quote a value.
fn secret(document: Value) -> Result<(String, BTreeMap<String, Vec<u8>>), Error> {
    let name = document["metadata"]["name"].as_str().unwrap_or_default().to_owned();
    let refuse = |fault| Error::Secret { name: name.clone(), fault };
    let mut fields = document.as_object().into_iter().flat_map(|fields| fields.keys());
    if let Some(field) = fields.find(|field| !SECRET_FIELDS.contains(&field.as_str())) {
        return Err(refuse(format!("has the unknown field {field}")));
    } else if name.is_empty() {
        return Err(refuse("needs a metadata.name".to_owned()));
    }
    let Secret { data, string_data, .. } =
        serde_path_to_error::deserialize(document).map_err(|error| {
            let rule = "data takes base64, and stringData text, with numbers in quotes";
            refuse(format!("has a wrong {}; {rule}", error.path()))
        })?;
    let data = data.into_iter().flatten().map(|(key, value)| (key, value.0));
    Ok((
        name,
        data.chain(string_data.into_iter().flatten().map(|(key, text)| (key, text.into())))
            .collect(),
    ))
}

fn cluster(mut document: Value) -> Result<CacheCluster, Error> {
    drop_nulls(&mut document);

    let mut problems = Vec::new();
    let mut note =
        |path: &str, reason: String| problems.push(Problem { path: path.to_owned(), reason });
    let mut unknown =
        |path: serde_ignored::Path| note(&spelling::spell(&path), spelling::unknown(&path));
    let parsed =
        serde_path_to_error::deserialize(serde_ignored::Deserializer::new(document, &mut unknown));
    let Document { api_version, metadata, spec, .. } = match parsed {
        Ok(document) => document,
        Err(error) => {
            note(
                &error.path().to_string(),
                error
                    .inner()
                    .to_string()
                    .replace("i32", "a whole number")
                    .replace("i64", "a whole number"),
            );
            return Err(Error::Invalid(problems));
        }
    };
    if api_version != CacheCluster::api_version(&()) {
        note("apiVersion", format!("must be {}", CacheCluster::api_version(&())));
    }
    if let Some(reason) = NAME.check(metadata.name.as_deref().unwrap_or_default()) {
        note("metadata.name", reason);
    }
    problems.extend(spec.problems());
    if problems.is_empty() {
        Ok(CacheCluster { metadata, spec, status: None })
    } else {
        Err(Error::Invalid(problems))
    }
}

/// The API server treats a null field as a missing one.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(entries) => entries.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}
