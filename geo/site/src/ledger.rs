//! Where the planner site records each plan before any site hears of it.

use std::{
    fs,
    io::{self, ErrorKind},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};
use tidecache_geo::Plan;

const FORMAT_VERSION: u32 = 1;

/// Holds one text, and changes it by compare-and-swap.
#[tonic::async_trait]
pub trait Ledger: Send {
    async fn load(&mut self) -> io::Result<Option<String>>;

    /// Fails if another text has been saved since this handle last loaded or saved.
    async fn save(&mut self, text: String) -> io::Result<()>;
}

/// A file that one process has to itself.
pub struct LedgerFile(pub PathBuf);

#[tonic::async_trait]
impl Ledger for LedgerFile {
    async fn load(&mut self) -> io::Result<Option<String>> {
        match fs::read_to_string(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => text.map(Some),
        }
    }

    async fn save(&mut self, text: String) -> io::Result<()> {
        let path = self.0.clone();
        let replace = move || tidecache_durable::replace_file(&path, text.as_bytes());
        tokio::task::spawn_blocking(replace).await?
    }
}

#[derive(Serialize, Deserialize)]
struct Stored<P> {
    version: u32,
    plans: P,
}

pub fn encode(plans: &[Plan]) -> String {
    serde_json::to_string(&Stored { version: FORMAT_VERSION, plans }).expect("plans are plain data")
}

pub fn decode(text: &str) -> io::Result<Vec<Plan>> {
    let Stored::<serde_json::Value> { version, plans } = serde_json::from_str(text)?;
    if version != FORMAT_VERSION {
        return Err(io::Error::other(format!(
            "it has format version {version}, and this release reads version {FORMAT_VERSION}"
        )));
    }
    let plans: Vec<Plan> = serde_json::from_value(plans)?;
    plans
        .iter()
        .all(Plan::is_valid)
        .then_some(plans)
        .ok_or_else(|| io::Error::other("it has a plan that is not safe"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_version_1_stays_readable_and_an_unsafe_plan_is_refused() {
        let stored = r#"{"version":1,"plans":[{"prefix":"a/","epoch":3,"layout":{"protocol":"abd","k":1,"servers":[{"site":"x","disk":7}],"sizes":[1,1,0,0]},"routes":{"x":{"quorums":[[0],[0],[],[]],"expected":{"ms":[1.0,2.0],"copies":[1.0,1.0]}}},"previous":null,"reason":""}]}"#;
        assert_eq!(encode(&decode(stored).unwrap()), stored);
        for (from, to) in
            [("[1,1,0,0]", "[1,0,0,0]"), ("[[0],", "[[1],"), (r#""version":1"#, r#""version":2"#)]
        {
            assert!(decode(&stored.replace(from, to)).is_err(), "{to}");
        }
    }
}
