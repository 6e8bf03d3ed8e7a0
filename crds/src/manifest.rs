//! Reads a `CacheCluster` from a file, refusing what `kubectl apply` would refuse.

use std::{collections::BTreeMap, fs::File, io::Read, path::Path};

use k8s_openapi::{api::core::v1::Secret, apimachinery::pkg::apis::meta::v1::ObjectMeta};
use kube::Resource;
use serde::Deserialize;
use serde_json::Value;

use crate::{CacheCluster, CacheClusterSpec, Problem, spelling, validate::NAME};

const MAX_FILE_BYTES: u64 = 1 << 20;
const SECRET_FIELDS: [&str; 7] =
    ["apiVersion", "kind", "metadata", "type", "immutable", "data", "stringData"];

/// Why a file does not give a `CacheCluster`.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("the file is over the limit of {MAX_FILE_BYTES} bytes")]
    TooLarge,
    #[error("line {0} is not UTF-8, nor UTF-16 with a byte-order mark; save the file as UTF-8")]
    Encoding(usize),
    #[error("not valid YAML: {0}")]
    Yaml(String),
    #[error("the file must have one document of kind CacheCluster, and has {0}")]
    Count(usize),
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

/// Reads and checks a file, which may hold Secrets beside the cluster.
pub fn read(path: &Path) -> Result<(CacheCluster, Secrets), Error> {
    let (secrets, others): (Vec<_>, _) = documents(&read_text(path)?)?
        .into_iter()
        .partition(|document| document["kind"] == "Secret");
    Ok((cluster(others)?, secrets.into_iter().map(secret).collect::<Result<_, _>>()?))
}

/// A small file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(Error::TooLarge);
    }
    decode(&bytes)
}

/// Checks YAML or JSON text. Documents of other kinds are passed over.
pub fn parse(text: &str) -> Result<CacheCluster, Error> {
    cluster(documents(text)?)
}

fn documents(text: &str) -> Result<Vec<Value>, Error> {
    serde_saphyr::from_multiple(text).map_err(|error| {
        Error::Yaml(
            error.to_string().replace(", set DuplicateKeyPolicy in Options if acceptable", ""),
        )
    })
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

fn cluster(mut documents: Vec<Value>) -> Result<CacheCluster, Error> {
    documents.retain(|document| document["kind"] == *CacheCluster::kind(&()));
    let [mut document] =
        <[Value; 1]>::try_from(documents).map_err(|all| Error::Count(all.len()))?;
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

fn decode(bytes: &[u8]) -> Result<String, Error> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = rest.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| Error::Encoding(1))
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0, ..] | [_, 0, ..] => Err(Error::Encoding(1)),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|error| {
                Error::Encoding(rest[..error.valid_up_to()].split(|&byte| byte == b'\n').count())
            })
        }
    }
}
