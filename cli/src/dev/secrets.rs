//! Secrets as folders of files, which is how a kubelet gives them to a pod.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail};
use tempfile::TempDir;
use tidecache_crds::{CacheClusterSpec, Security, manifest::Secrets};

use crate::commands::serve::SecurityArgs;

/// Stands for the credentials in the environment. No Secret can have this name.
const ENVIRONMENT: &str = "_environment";

fn environment() -> Option<Vec<(String, Vec<u8>)>> {
    let read = |name: &str| Some((name.to_owned(), std::env::var(name).ok()?.into_bytes()));
    let pair = [read("AWS_ACCESS_KEY_ID")?, read("AWS_SECRET_ACCESS_KEY")?];
    Some(pair.into_iter().chain(read("AWS_SESSION_TOKEN")).collect())
}

/// Puts the Secrets that the spec names into `folder`, or none of them if clients could not be
/// served with them. An S3 origin whose Secret is not among those given is changed to use the
/// credentials in the environment, if there are any.
pub fn provide(
    cluster: &str,
    spec: &mut CacheClusterSpec,
    mut given: Secrets,
    folder: &Path,
) -> anyhow::Result<()> {
    let staged = TempDir::with_prefix_in(".", folder)?;
    name_tenants_secrets(cluster, spec, &mut given)?;
    let CacheClusterSpec { edge, security, tenants, geo, .. } = spec;
    if let Some(keys) = environment() {
        let origins = edge.buckets.iter_mut().flat_map(|bucket| &mut bucket.origins);
        for origin in origins
            .filter(|origin| origin.web_identity.is_none() && !origin.container_credentials)
            .filter(|o| o.url.starts_with("s3://") && !given.contains_key(&o.credentials_secret))
        {
            origin.credentials_secret = ENVIRONMENT.to_owned();
        }
        given.insert(ENVIRONMENT.to_owned(), keys.into_iter().collect());
    }
    let for_clients = [&security.credentials_secret, &security.tls_secret].map(String::as_str);
    let names: BTreeSet<_> = edge
        .secrets()
        .into_iter()
        .chain(for_clients)
        .chain(geo.iter().map(|geo| &*geo.tls_secret))
        .chain(tenants.iter().map(|tenant| &*tenant.credentials_secret))
        .filter(|name| !name.is_empty())
        .collect();
    for &name in &names {
        let Some(keys) = given.get(name) else {
            bail!("there is no Secret {name}; add it to the file as another YAML document");
        };
        write(&staged.path().join(name), keys.iter())
            .with_context(|| format!("cannot keep the Secret {name}"))?;
    }
    Folders { secrets: staged.path().into(), internal_tls: None }.flags(security).open()?;
    let staged = staged.keep();
    names.iter().try_for_each(|name| point(&folder.join(name), &staged.join(name)))?;
    Ok(())
}

/// In a cluster that asks for no credentials, a tenant with no Secret has its name as its password.
fn name_tenants_secrets(
    cluster: &str,
    spec: &mut CacheClusterSpec,
    given: &mut Secrets,
) -> anyhow::Result<()> {
    for tenant in &mut spec.tenants {
        let name = tenant.secret_name(cluster);
        if tenant.credentials_secret.is_empty() && spec.security.credentials_secret.is_empty() {
            let password = ("password".to_owned(), tenant.name.clone().into_bytes());
            given.entry(name.clone()).or_insert([password].into());
        }
        if let Some(keys) = given.get(&name) {
            tidecache_secret::passwords(&|key| keys.get(key).cloned())
                .map_err(|reason| anyhow!("the Secret {name} {reason}"))?;
        }
        tenant.credentials_secret = name;
    }
    Ok(())
}

/// Changes a link in one step, as a kubelet does, so that no reader sees half a Secret.
fn point(link: &Path, target: &Path) -> std::io::Result<()> {
    let next = link.with_file_name("_next");
    let before = fs::read_link(link);
    std::os::unix::fs::symlink(target, &next)?;
    fs::rename(next, link)?;
    before.map_or(Ok(()), fs::remove_dir_all)
}

/// Where the Secrets are.
#[derive(Clone, Default)]
pub struct Folders {
    /// Has a folder for each that the spec names.
    pub secrets: PathBuf,
    pub internal_tls: Option<PathBuf>,
}

impl Folders {
    pub fn flags(&self, security: &Security) -> SecurityArgs {
        let [credentials, tls] = [&security.credentials_secret, &security.tls_secret]
            .map(|name| (!name.is_empty()).then(|| self.secrets.join(name)));
        SecurityArgs { credentials, tls, internal_tls: self.internal_tls.clone() }
    }
}

fn write<'a>(
    folder: &Path,
    keys: impl Iterator<Item = (&'a String, &'a Vec<u8>)>,
) -> std::io::Result<()> {
    fs::create_dir(folder)?;
    let is_plain = |key: &str| !key.starts_with('.') && !key.is_empty() && !key.contains('/');
    keys.filter(|(key, _)| is_plain(key))
        .try_for_each(|(key, value)| fs::write(folder.join(key), value))
}
