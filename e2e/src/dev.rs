//! A running `tidecache dev`.

use std::{
    collections::HashMap,
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::{Run, steady_size, until};

/// The flags that take an address.
const LISTENERS: [&str; 6] = ["grpc", "resp", "memcached", "s3", "nbd", "admin"];

/// A manifest for a cluster named `demo`.
pub fn manifest(spec: &str) -> String {
    format!(
        "apiVersion: tidecache.dev/v1alpha1\nkind: CacheCluster\nmetadata: {{name: demo}}\nspec: {spec}\n"
    )
}

/// Killed when it is dropped.
pub struct Dev {
    command: Command,
    pub folder: TempDir,
    process: Child,
    addresses: HashMap<String, String>,
}

impl Dev {
    /// Starts a cluster on free ports, and waits until it is ready.
    pub fn start(binary: impl AsRef<Path>, spec: &str) -> Self {
        Self::start_with(binary, spec, |dev| dev)
    }

    /// Starts `dev` with the flags and variables that `more` adds.
    pub fn start_with(
        binary: impl AsRef<Path>,
        spec: &str,
        more: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("cluster.yaml"), manifest(spec)).unwrap();
        let mut command = Command::new(binary.as_ref());
        more(command.current_dir(&folder).args([
            "dev",
            "-f",
            "cluster.yaml",
            "--state-dir",
            "state",
        ]));
        for flag in LISTENERS.map(|name| format!("--{name}=")) {
            if !command.get_args().any(|given| given.to_string_lossy().starts_with(&flag)) {
                command.arg(flag + "127.0.0.1:0");
            }
        }
        let (process, addresses) = spawn(&mut command, folder.path());
        Self { command, folder, process, addresses }
    }

    /// Kills it as `kill -9` would.
    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    /// Stops it as Ctrl-C would, and returns whether it succeeded.
    pub fn stop(&mut self) -> bool {
        crate::Process::of(&serde_json::json!({"pid": self.pid()})).terminate();
        self.process.wait().unwrap().success()
    }

    /// Starts it again on the same state folder.
    pub fn restart(&mut self) {
        (self.process, self.addresses) = spawn(&mut self.command, self.folder.path());
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn edit(&self, spec: &str) {
        fs::write(self.folder.path().join("cluster.yaml"), manifest(spec)).unwrap();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// The host and port of one of its listeners, by the name of its flag.
    pub fn address(&self, listener: &str) -> &str {
        &self.addresses[listener]
    }

    /// `tidecache ARGS`, aimed at this cluster, with the password of the Secret `clients`.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(self.command.get_program());
        command.args(args).env("TIDECACHE_ENDPOINT", self.address("grpc"));
        command.env("TIDECACHE_PASSWORD", crate::origins::CLIENT_KEYS[1]);
        command
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.command(&["status", "--json"]).succeed()).unwrap()
    }

    /// The first steady status of which `holds` is true.
    #[track_caller]
    pub fn until_steady(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        until(what, || {
            Some(self.status()).filter(|status| steady_size(status).is_some() && holds(status))
        })
    }
}

fn spawn(command: &mut Command, folder: &Path) -> (Child, HashMap<String, String>) {
    let mut process = command
        .stdout(Stdio::piped())
        .stderr(fs::File::create(folder.join("log")).unwrap())
        .spawn()
        .unwrap();
    let lines = BufReader::new(process.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address = |line: String| {
        Some((line.split(' ').next()?.to_lowercase(), line.split_once("://")?.1.to_owned()))
    };
    let addresses: HashMap<_, _> =
        lines.take_while(|line| line != "ready").filter_map(address).collect();
    assert_eq!(
        addresses.len(),
        LISTENERS.len(),
        "dev did not start: {:?}",
        fs::read_to_string(folder.join("log"))
    );
    (process, addresses)
}

impl Drop for Dev {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("dev's log:\n{}", self.log());
        }
    }
}
