//! Secrets as folders of files, which is how a kubelet gives them to a pod.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use tidecache_crds::{CacheClusterSpec, Security, manifest::Secrets};

/// Stands for the credentials in the environment. No Secret can have this name.
const ENVIRONMENT: &str = "_environment";

fn environment() -> Option<Vec<(String, Vec<u8>)>> {
    let read = |name: &str| Some((name.to_owned(), std::env::var(name).ok()?.into_bytes()));
    let pair = [read("AWS_ACCESS_KEY_ID")?, read("AWS_SECRET_ACCESS_KEY")?];
    Some(pair.into_iter().chain(read("AWS_SESSION_TOKEN")).collect())
}

/// Writes the Secrets that the spec names into `folder`. An S3 origin whose Secret is not
/// among those given is changed to use the credentials in the environment, if there are any.
pub fn provide(
    spec: &mut CacheClusterSpec,
    mut given: Secrets,
    folder: &Path,
) -> anyhow::Result<()> {
    let CacheClusterSpec { edge, security, .. } = spec;
    if let Some(keys) = environment() {
        let origins = edge.buckets.iter_mut().flat_map(|bucket| &mut bucket.origins);
        for origin in origins
            .filter(|o| o.url.starts_with("s3://") && !given.contains_key(&o.credentials_secret))
        {
            origin.credentials_secret = ENVIRONMENT.to_owned();
        }
        given.insert(ENVIRONMENT.to_owned(), keys.into_iter().collect());
    }
    let for_clients = [&security.credentials_secret, &security.tls_secret].map(String::as_str);
    for name in edge.secrets().into_iter().chain(for_clients).filter(|name| !name.is_empty()) {
        let Some(keys) = given.get(name) else {
            bail!("there is no Secret {name}; add it to the file as another YAML document");
        };
        write(&folder.join(name), keys.iter())
            .with_context(|| format!("cannot keep the Secret {name}"))?;
    }
    Ok(())
}

/// The folders of the Secrets with clients' credentials and with the ports' certificate.
pub fn for_clients(security: &Security, folder: &Path) -> [Option<PathBuf>; 2] {
    [&security.credentials_secret, &security.tls_secret]
        .map(|name| (!name.is_empty()).then(|| folder.join(name)))
}

fn write<'a>(
    folder: &Path,
    keys: impl Iterator<Item = (&'a String, &'a Vec<u8>)>,
) -> std::io::Result<()> {
    let _ = fs::remove_dir_all(folder);
    fs::create_dir(folder)?;
    let is_plain = |key: &str| !key.starts_with('.') && !key.is_empty() && !key.contains('/');
    keys.filter(|(key, _)| is_plain(key))
        .try_for_each(|(key, value)| fs::write(folder.join(key), value))
}
