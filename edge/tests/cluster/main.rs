//! Edge cohorts under `tidecache dev`, with folders as origins.

mod clients;
mod consistency;
mod doors;
mod faults;
mod format;
mod origins;
mod plain;
mod races;
mod release;
mod scale_in;
mod sizing;
mod upkeep;
mod volumes;
mod write_back;

use std::{
    fs,
    path::{Path, PathBuf},
};

use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};
use tidecache_e2e::{Dev, Process, Run, edge_cohorts, http, keeper};

const BINARY: &str = env!("CARGO_BIN_EXE_tidecache");
const MIB: usize = 1 << 20;

/// A cluster with the bucket `media`, coded 3 + 2 over the folders `o0`, `o1` and so on.
struct Edge {
    dev: Dev,
    spec: Value,
}

impl Edge {
    /// `change` is given `spec.edge`. As it stands, that has one cohort and five origins, and
    /// caches only what is read.
    fn start(change: impl FnOnce(&mut Value)) -> Self {
        let bucket = json!({
            "name": "media", "writePolicy": "WriteAround",
            "erasure": {"data": 3, "parity": 2}, "origins": origins(0..5),
        });
        let mut spec = json!({"edge": {"cohorts": cohorts(1), "buckets": [bucket]}});
        change(&mut spec["edge"]);
        let edge = Self { dev: Dev::start(BINARY, &spec.to_string()), spec };
        edge.until_cohorts();
        edge
    }

    /// `media` is the folder `o0` as it is, with these fields.
    fn plain(count: usize, mut bucket: Value) -> Self {
        bucket["name"] = "media".into();
        bucket["origins"] = origins(0..1);
        Self::start(|edge| *edge = json!({"cohorts": cohorts(count), "buckets": [bucket]}))
    }

    fn kill_keeper(&self) {
        Process::of(keeper(&self.dev.status()).unwrap()).kill();
    }

    fn edit(&mut self, change: impl FnOnce(&mut Value)) {
        change(&mut self.spec["edge"]);
        self.dev.edit(&self.spec.to_string());
    }

    /// The S3 address of each edge cohort, once there are as many as the spec's `min`.
    fn until_cohorts(&self) -> Vec<String> {
        let status = self.dev.until_steady("the edge pool has its size", |status| {
            edge_cohorts(status).len() == self.spec["edge"]["cohorts"]["min"]
        });
        edge_cohorts(&status).iter().map(|c| c["s3Address"].as_str().unwrap().to_owned()).collect()
    }

    /// Starts again with nothing cached.
    fn restart(&mut self) {
        self.dev.kill();
        self.dev.restart();
    }

    fn call(&self, request: &str, body: &[u8]) -> http::Response {
        http::call(self.dev.address("s3"), request, body)
    }

    #[track_caller]
    fn put(&self, key: &str, body: &[u8]) {
        self.call(&format!("PUT /media/{key}"), body).ok();
    }

    #[track_caller]
    fn expect(&self, key: &str, body: &[u8]) {
        assert!(self.call(&format!("GET /media/{key}"), b"").ok().body == body, "{key} differs");
    }

    fn repair(&self, flags: &[&str]) -> Value {
        self.dev.command(&["repair", "media", "--json"]).args(flags).succeed().parse().unwrap()
    }

    fn origin(&self, number: usize) -> PathBuf {
        self.dev.folder.path().join(format!("o{number}"))
    }

    /// One origin's files in `c`, `m` or `u`.
    fn files(&self, origin: usize, folder: &str) -> Vec<PathBuf> {
        files_in(&self.origin(origin).join("tidecache-v1/media").join(folder))
    }

    /// How many files the first five origins have in `c`, `m` and `u`.
    fn counts(&self) -> [usize; 3] {
        ["c", "m", "u"].map(|folder| (0..5).map(|origin| self.files(origin, folder).len()).sum())
    }

    /// Takes an origin's folder away as an unplugged disk would, or brings it back.
    fn set_down(&self, origin: usize, is_down: bool) {
        let path = self.origin(origin);
        let aside = self.origin(origin).with_extension("aside");
        if is_down {
            fs::rename(&path, aside).unwrap();
            fs::write(path, "not a folder").unwrap();
        } else {
            fs::remove_file(&path).unwrap();
            fs::rename(aside, path).unwrap();
        }
    }
}

fn cohorts(count: usize) -> Value {
    json!({"min": count, "max": count, "capacity": "64Mi"})
}

fn origins(numbers: impl IntoIterator<Item = usize>) -> Value {
    numbers.into_iter().map(|number| json!({"url": format!("file://o{number}")})).collect()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

fn data(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut data);
    data
}
