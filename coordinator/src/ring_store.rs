//! Where the ring is kept.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use futures::future::BoxFuture;
use tidecache_api::ring::{DecodeError, Ring};

/// Why the ring could not be loaded or saved.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("another process is using it")]
    Locked,
    #[error("cannot reach the ring's ConfigMap")]
    Kubernetes(#[from] Box<kube::Error>),
    #[error(transparent)]
    Decode(#[from] DecodeError),
    #[error("the stored ring belongs to another cluster")]
    OtherCluster,
}

/// Holds one ring, and changes it by compare-and-swap.
pub trait RingStore: Send + 'static {
    /// The stored ring, if there is one yet.
    fn load(&mut self) -> impl Future<Output = Result<Option<Ring>, StoreError>> + Send;

    /// Stores the ring, unless another has been stored since this handle last loaded or saved.
    /// After a failure, the ring may or may not have been stored.
    fn save(&mut self, ring: &Ring) -> impl Future<Output = Result<(), StoreError>> + Send;
}

/// Any store, so that the server is compiled once and not once for each.
pub(crate) struct AnyStore(Box<dyn BoxedStore>);

trait BoxedStore: Send {
    fn load_boxed(&mut self) -> BoxFuture<'_, Result<Option<Ring>, StoreError>>;
    fn save_boxed<'a>(&'a mut self, ring: &'a Ring) -> BoxFuture<'a, Result<(), StoreError>>;
}

impl<S: RingStore> BoxedStore for S {
    fn load_boxed(&mut self) -> BoxFuture<'_, Result<Option<Ring>, StoreError>> {
        Box::pin(self.load())
    }

    fn save_boxed<'a>(&'a mut self, ring: &'a Ring) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(self.save(ring))
    }
}

impl AnyStore {
    pub fn new(store: impl RingStore) -> Self {
        Self(Box::new(store))
    }
}

impl RingStore for AnyStore {
    async fn load(&mut self) -> Result<Option<Ring>, StoreError> {
        self.0.load_boxed().await
    }

    async fn save(&mut self, ring: &Ring) -> Result<(), StoreError> {
        self.0.save_boxed(ring).await
    }
}

/// A file in a folder that this process has to itself, so no swap can conflict.
pub struct RingFile {
    path: PathBuf,
    _lock: Arc<File>,
}

impl RingFile {
    /// The key pool's ring. Creates the folder if need be, and locks it.
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        fs::create_dir_all(folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Locked,
            TryLockError::Error(error) => error.into(),
        })?;
        Ok(Self { path: folder.join("ring.json"), _lock: lock.into() })
    }

    /// The edge pool's ring, in the same folder.
    pub fn for_edge(&self) -> Self {
        Self { path: self.path.with_file_name("edge-ring.json"), _lock: self._lock.clone() }
    }
}

impl RingStore for RingFile {
    async fn load(&mut self) -> Result<Option<Ring>, StoreError> {
        match fs::read_to_string(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            text => Ok(Some(Ring::decode(&text?)?)),
        }
    }

    async fn save(&mut self, ring: &Ring) -> Result<(), StoreError> {
        let path = self.path.clone();
        let text = ring.encode();
        let replace = move || tidecache_durable::replace_file(&path, text.as_bytes());
        Ok(tokio::task::spawn_blocking(replace).await.map_err(io::Error::other)??)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_folder_has_one_user_at_a_time_and_keeps_its_ring() {
        let folder = tempfile::tempdir().unwrap();
        let ring = Ring::empty("id").renewed();
        let mut first = RingFile::open(folder.path()).unwrap();
        assert_eq!(first.load().await.unwrap(), None);
        first.save(&ring).await.unwrap();
        assert!(matches!(RingFile::open(folder.path()), Err(StoreError::Locked)));
        drop(first);
        assert_eq!(RingFile::open(folder.path()).unwrap().load().await.unwrap(), Some(ring));
    }
}
