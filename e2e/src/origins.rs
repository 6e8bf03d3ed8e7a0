//! Eighteen buckets on SeaweedFS, each behind a proxy with the delay of one of six far sites.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    process::{Child, Command, Stdio},
    time::Duration,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Flaky, Run, proxy::Proxy, repository, spare_port, until};

/// The delays from Victoria to each site, in table 2 of Liu et al.
const DELAYS_MS: [f64; 6] = [479.3, 345.5, 686.3, 803.9, 128.3, 179.3];
const BUCKETS_PER_SITE: usize = 3;
const STORE_KEYS: [&str; 2] = ["store", "the-stores-secret"];
pub const CLIENT_KEYS: [&str; 2] = ["client", "the-clients-secret"];

/// The server is killed when this is dropped.
pub struct Origins {
    server: Child,
    address: SocketAddr,
    pub folder: TempDir,
    /// Each bucket's proxy.
    pub proxies: Vec<Proxy>,
}

impl Origins {
    /// The proxies listen on `host`, and the server on loopback.
    pub fn start(host: IpAddr) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let credentials = [json!({"accessKey": STORE_KEYS[0], "secretKey": STORE_KEYS[1]})];
        let identity = json!({"name": "store", "credentials": credentials, "actions": ["Admin"]});
        fs::write(folder.path().join("s3.json"), json!({"identities": [identity]}).to_string())
            .unwrap();
        let parts = ["s3", "master", "volume", "filer"];
        let probes = parts.map(|part| ["port", "port.grpc"].map(|port| (part, port, spare_port())));
        let address = probes[0][0].2.local_addr().unwrap();
        let ports = probes.into_iter().flatten().map(|(part, port, probe)| {
            format!("-{part}.{port}={}", probe.local_addr().unwrap().port())
        });
        let server = Command::new("weed")
            .current_dir(&folder)
            // By default it listens on every address, and reports to its makers.
            .args(["server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"])
            .args(["-dir=.", "-master.volumeSizeLimitMB=1024", "-volume.max=200"])
            .args(["-volume.minFreeSpace=0", "-filer.localSocket=filer.sock"])
            .args(["-s3", "-s3.config=s3.json", "-s3.localSocket=s3.sock"])
            .args(["-s3.port.iceberg=0", "-s3.port.lance=0"])
            .args(ports.collect::<Vec<_>>())
            .stdout(Stdio::null())
            .stderr(fs::File::create(folder.path().join("log")).unwrap())
            .spawn()
            .expect("SeaweedFS is installed; run e2e/run");
        let delays = DELAYS_MS.iter().flat_map(|&ms| [ms; BUCKETS_PER_SITE]);
        let proxy = |ms: f64| Proxy::start(host, address, Duration::from_secs_f64(ms / 1000.0));
        let origins = Self { server, address, folder, proxies: delays.map(proxy).collect() };
        until("SeaweedFS takes writes", || origins.script("make-buckets").attempt("").ok());
        origins
    }

    /// `e2e/python/origins.py`, aimed straight at the server.
    pub fn script(&self, action: &str) -> Command {
        let mut command = aws_client("python3", &format!("http://{}", self.address), STORE_KEYS);
        command.arg(repository("e2e/python/origins.py")).arg(action);
        command
    }

    /// An entry of `spec.edge.buckets` over all of them.
    pub fn bucket(&self, name: &str) -> Value {
        let origin = |(n, proxy): (usize, &Proxy)| {
            let url = format!("s3://origin-{n}");
            let endpoint = format!("http://{}", proxy.address);
            json!({"url": url, "endpoint": endpoint, "credentialsSecret": "store"})
        };
        json!({"name": name, "origins": Vec::from_iter(self.proxies.iter().enumerate().map(origin))})
    }

    /// A way to the server with this delay, and an entry of `spec.edge.buckets` for `origin-0` through it.
    pub fn plain_bucket(&self, delay: Duration) -> (Proxy, Value) {
        let link = Proxy::start(self.proxies[0].address.ip(), self.address, delay);
        let origin = json!({"url": "s3://origin-0", "endpoint": format!("http://{}", link.address), "credentialsSecret": "store"});
        (link, json!({"name": "media", "origins": [origin]}))
    }

    pub fn flaky_link(&self) -> Flaky {
        Flaky::start(self.address)
    }

    /// This spec, followed by the Secrets `store` and `clients` as further documents.
    pub fn with_secrets(spec: &Value) -> String {
        let store =
            json!({"AWS_ACCESS_KEY_ID": STORE_KEYS[0], "AWS_SECRET_ACCESS_KEY": STORE_KEYS[1]});
        let clients = json!({"username": CLIENT_KEYS[0], "password": CLIENT_KEYS[1]});
        [spec.to_string(), secret("store", store), secret("clients", clients)].concat()
    }
}

/// A Secret, as a document to add to a manifest.
pub fn secret(name: &str, keys: Value) -> String {
    let metadata = json!({"name": name});
    let secret =
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": keys});
    format!("\n---\n# {name}\n{secret}")
}

/// A script in `e2e/python` that uses Tidecache's S3 endpoint with the keys of the Secret `clients`.
pub fn s3_client(script: &str, endpoint: &str) -> Command {
    let mut command = aws_client("python3", endpoint, CLIENT_KEYS);
    command.arg(repository("e2e/python").join(script));
    command
}

/// rclone, for which `:s3:` is Tidecache's S3 endpoint with the keys of the Secret `clients`.
pub fn rclone(endpoint: &str) -> Command {
    let mut command = aws_client("rclone", endpoint, CLIENT_KEYS);
    command.args(["--config=/dev/null", "--s3-provider=Other", "--s3-endpoint", endpoint]);
    command.args(["--s3-access-key-id", CLIENT_KEYS[0], "--s3-secret-access-key", CLIENT_KEYS[1]]);
    command
}

/// The client sees none of the user's settings, and never looks for a metadata service.
fn aws_client(program: &str, endpoint: &str, [id, key]: [&str; 2]) -> Command {
    let mut command = Command::new(program);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path))).envs([
        ("AWS_ENDPOINT_URL", endpoint),
        ("AWS_ACCESS_KEY_ID", id),
        ("AWS_SECRET_ACCESS_KEY", key),
        ("AWS_DEFAULT_REGION", "us-east-1"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_CONFIG_FILE", "/dev/null"),
        ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
        ("PYTHONDONTWRITEBYTECODE", "1"),
    ]);
    command
}

impl Drop for Origins {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
            let last: Vec<_> = log.lines().rev().take(10).collect();
            eprintln!("SeaweedFS's log, from its end:\n{}", last.join("\n"));
        }
    }
}
