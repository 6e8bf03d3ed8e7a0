//! Existing buckets on an S3 store that misbehaves.

mod access;
mod disk_full;
mod listings;
mod reads;
mod remembered;
mod write_back;
mod writes;

use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};
use tidecache_e2e::{
    MemoryStore, edge_cohorts,
    http_server::{HttpServer, Outcome, Request},
};

use crate::{Edge, cohorts};

type Script = Box<dyn FnMut(&mut MemoryStore, Request) -> Outcome + Send>;

/// An origin whose answers a test can take over.
struct Origin {
    server: HttpServer,
    store: Arc<Mutex<MemoryStore>>,
    script: Arc<Mutex<Script>>,
}

impl Origin {
    fn start() -> Self {
        let store = Arc::<Mutex<MemoryStore>>::default();
        let honest: Script = Box::new(|store, request| store.answer(&request).into());
        let script = Arc::new(Mutex::new(honest));
        let shared = (script.clone(), store.clone());
        let answer =
            move |request| shared.0.lock().unwrap()(&mut shared.1.lock().unwrap(), request);
        Self { server: HttpServer::start(|| false, answer), store, script }
    }

    fn behave(&self, script: impl FnMut(&mut MemoryStore, Request) -> Outcome + Send + 'static) {
        *self.script.lock().unwrap() = Box::new(script);
    }

    fn store(&self) -> MutexGuard<'_, MemoryStore> {
        self.store.lock().unwrap()
    }

    fn insert(&self, key: &str, bytes: &[u8]) {
        self.store().objects.insert(key.to_owned(), bytes.to_vec());
    }

    fn object(&self, key: &str) -> Option<Vec<u8>> {
        self.store().objects.get(key).cloned()
    }

    /// A cluster with this origin as the bucket `media`, which has these fields.
    fn cached(&self, mut bucket: Value) -> Edge {
        let endpoint = format!("http://{}", self.server.address);
        bucket["name"] = "media".into();
        bucket["origins"] = json!([{"url": "s3://lake", "endpoint": endpoint}]);
        Edge::start(|edge| *edge = json!({"cohorts": cohorts(1), "buckets": [bucket]}))
    }
}

/// Why the status says that the origin is down, or nothing.
fn failure_in(status: &Value) -> &str {
    let origin = &edge_cohorts(status)[0]["edge"]["buckets"][0]["origins"][0];
    origin["failure"].as_str().expect("the status has the origin")
}
