//! How a pod gets its Secrets.

use serde_json::{Value, json};

use super::Objects;
use crate::secrets::MOUNTED_KEYS;

pub const SECRETS_FOLDER: &str = "/secrets";
const INTERNAL_FOLDER: &str = "/internal";

impl Objects<'_> {
    /// Mounts the Secrets of client ports and of mutual TLS, and `others`, and says where they are.
    /// A volume can name only a Secret of the pod's own namespace.
    pub(super) fn mount_secrets<'n>(
        self,
        pod: &mut Value,
        others: impl IntoIterator<Item = &'n str>,
    ) {
        let tls = self.cluster.spec.security.tls_secret.clone();
        self.mount(pod, others, &[("credentials", self.credentials_name()), ("tls", tls)]);
    }

    /// The same, with these flags and their Secrets for client ports.
    pub(super) fn mount<'n>(
        self,
        pod: &mut Value,
        others: impl IntoIterator<Item = &'n str>,
        for_clients: &[(&str, String)],
    ) {
        let security = &self.cluster.spec.security;
        let mut mounts = Vec::new();
        let mut flags = Vec::new();
        let mut names: std::collections::BTreeSet<_> =
            others.into_iter().map(String::from).collect();
        for (flag, name) in for_clients {
            if !name.is_empty() {
                flags.push(json!(format!("--{flag}={SECRETS_FOLDER}/{name}")));
                names.insert(name.clone());
            }
        }
        mounts.extend(
            names
                .iter()
                .map(|name| (json!({"secretName": name}), format!("{SECRETS_FOLDER}/{name}"))),
        );
        if security.mutual_tls {
            let items = MOUNTED_KEYS.map(|key| json!({"key": key, "path": key}));
            mounts.push((
                json!({"secretName": self.internal_secret_name(), "items": items}),
                INTERNAL_FOLDER.to_owned(),
            ));
            flags.push(json!(format!("--internal-tls={INTERNAL_FOLDER}")));
        }
        let volume = |(n, (secret, path)): (usize, (Value, String))| {
            let name = format!("secret-{n}");
            (
                json!({"name": name, "secret": secret}),
                json!({"name": name, "mountPath": path, "readOnly": true}),
            )
        };
        let (volumes, mounts): (Vec<_>, Vec<_>) =
            mounts.into_iter().enumerate().map(volume).unzip();
        pod["volumes"] = volumes.into();
        let container = &mut pod["containers"][0];
        container["volumeMounts"] = mounts.into();
        container["args"].as_array_mut().into_iter().for_each(|args| args.append(&mut flags));
    }
}
