//! JSON Lines: one object on each line.

use anyhow::{Context, ensure};
use serde_json::{Map, Value};

use super::{
    Request, Trace,
    fields::{self, Role},
};

/// The fields that are taken with no flag. Of several, the first counts.
const USUAL_NAMES: [(Role, &[&str]); 5] = [
    (Role::Key, &["key", "url", "uri", "path"]),
    (Role::Size, &["size", "bytes"]),
    (Role::Time, &["ts", "time", "timestamp", "@timestamp"]),
    (Role::Op, &["op"]),
    (Role::Ttl, &["ttl"]),
];

pub struct JsonLines {
    /// The names that each role may have.
    names: Vec<(Role, Vec<String>)>,
}

impl JsonLines {
    /// `None` if the line is no JSON object.
    pub fn recognise(trace: &Trace, line: &[u8]) -> Option<anyhow::Result<Self>> {
        let first: Map<String, Value> = serde_json::from_slice(line).ok()?;
        let names = USUAL_NAMES.map(|(role, usual)| {
            let given = match role {
                Role::Key => trace.key_column.clone(),
                Role::Size => trace.size_column.clone(),
                Role::Time => trace.time_column.clone(),
                _ => None,
            };
            (
                role,
                given
                    .map_or_else(|| usual.iter().map(|&name| name.into()).collect(), |it| vec![it]),
            )
        });
        let check = || {
            let fields = Vec::from_iter(first.keys());
            for name in [&trace.key_column, &trace.time_column].into_iter().flatten() {
                ensure!(
                    first.contains_key(name),
                    "there is no field {name:?}; there are {fields:?}"
                );
            }
            ensure!(
                names[0].1.iter().any(|name| first.contains_key(name)),
                "this is JSON Lines, with the fields {fields:?}; give --key-column, or --delimiter none if each line is one key"
            );
            Ok(())
        };
        Some(check().map(|()| Self { names: names.into() }))
    }

    pub fn parse(&self, line: &[u8]) -> anyhow::Result<(Request, u64)> {
        let object: Map<String, Value> = serde_json::from_slice(line)
            .context("it is no JSON object, as the lines before are")?;
        let text = |(role, names): &(Role, Vec<String>)| {
            let value =
                names.iter().find_map(|name| object.get(name).filter(|it| !it.is_null()))?;
            Some((*role, value.as_str().map_or_else(|| value.to_string(), str::to_owned)))
        };
        let texts = Vec::from_iter(self.names.iter().filter_map(text));
        fields::request(|wanted| {
            texts.iter().find(|(role, _)| *role == wanted).map(|(_, text)| text.as_bytes())
        })
    }
}
