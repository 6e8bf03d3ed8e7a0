//! Origins in folders, which only `dev` has.

use std::path::{Component, Path, PathBuf};

use anyhow::bail;
use tidecache_crds::Edge;

/// Two chunks of a stripe in one folder would be lost together.
pub fn check_distinct(edge: &Edge) -> anyhow::Result<()> {
    for (b, bucket) in edge.buckets.iter().enumerate() {
        let urls = bucket.origins.iter().map(|origin| origin.url.strip_prefix("file://"));
        let folders: Vec<_> = urls.map(|path| path.map(Path::new).map(resolve)).collect();
        for (n, folder) in folders.iter().enumerate().filter(|(_, folder)| folder.is_some()) {
            if let Some(twin) = folders[..n].iter().position(|earlier| earlier == folder) {
                bail!("spec.edge.buckets[{b}].origins[{n}]: is the same folder as entry {twin}");
            }
        }
    }
    Ok(())
}

/// Where a path leads, or will once its folders are made.
fn resolve(path: &Path) -> PathBuf {
    path.components().fold(std::env::current_dir().unwrap_or_default(), |mut reached, step| {
        match step {
            Component::ParentDir => _ = reached.pop(),
            step => reached.push(step),
        }
        reached.canonicalize().unwrap_or(reached)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_folder_resolves_alike() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        std::os::unix::fs::symlink(&root, root.join("link")).unwrap();
        for spelling in ["a", "./a/", "new/../a", "link/a", "link/link//a"] {
            assert_eq!(resolve(&root.join(spelling)), root.join("a"), "{spelling}");
        }
        assert_eq!(resolve(Path::new("a")), std::env::current_dir().unwrap().join("a"));
    }
}
