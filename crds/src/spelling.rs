//! What to say of a field that a `CacheCluster` does not have.

use std::sync::LazyLock;

use kube::CustomResourceExt;
use serde_ignored::Path;
use serde_json::Value;

use crate::CacheCluster;

/// By Jaro-Winkler, from 0 to 1.
const LEAST_LIKENESS: f64 = 0.8;

static DEFINITION: LazyLock<Value> = LazyLock::new(|| serde_json::json!(CacheCluster::crd()));

/// A path as the API server writes it.
pub fn spell(path: &Path) -> String {
    match path {
        Path::Root => String::new(),
        Path::Seq { parent, index } => format!("{}[{index}]", spell(parent)),
        Path::Map { parent: Path::Root, key } => key.clone(),
        Path::Map { parent, key } => format!("{}.{key}", spell(parent)),
        Path::Some { parent }
        | Path::NewtypeStruct { parent }
        | Path::NewtypeVariant { parent } => spell(parent),
    }
}

/// Names the likeliest of the fields that could stand in its place.
pub fn unknown(path: &Path) -> String {
    let likeliest = || {
        let Path::Map { parent, key } = path else { return None };
        let root = &DEFINITION["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        let likeness =
            |field: &&String| strsim::jaro_winkler(&field.to_lowercase(), &key.to_lowercase());
        let fields = schema_at(root, parent)["properties"].as_object()?.keys();
        fields
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
            .filter(|field| likeness(field) > LEAST_LIKENESS)
            .cloned()
    };
    likeliest()
        .map_or("unknown field".to_owned(), |field| format!("unknown field; did you mean {field}?"))
}

fn schema_at<'s>(root: &'s Value, path: &Path) -> &'s Value {
    match path {
        Path::Root => root,
        Path::Seq { parent, .. } => &schema_at(root, parent)["items"],
        Path::Map { parent, key } => &schema_at(root, parent)["properties"][key],
        Path::Some { parent }
        | Path::NewtypeStruct { parent }
        | Path::NewtypeVariant { parent } => schema_at(root, parent),
    }
}
