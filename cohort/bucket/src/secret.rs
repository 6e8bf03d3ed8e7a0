//! A Kubernetes Secret, as a folder with a file for each key.

use std::{
    fmt, fs,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const READ_AGAIN_AFTER: Duration = Duration::from_secs(2);

/// What a Secret's files give, read again now and then so that a rotation takes effect.
pub struct Secret<T> {
    folder: PathBuf,
    parse: fn(&Self) -> Result<T, String>,
    last: Mutex<Option<(Instant, Arc<T>)>>,
}

impl<T> Secret<T> {
    pub fn new(folder: PathBuf, parse: fn(&Self) -> Result<T, String>) -> Self {
        Self { folder, parse, last: Mutex::default() }
    }

    /// The newest value that could be read.
    pub fn get(&self) -> Result<Arc<T>, String> {
        let mut last = self.last.lock();
        if let Some((_, value)) = last.as_ref().filter(|(at, _)| at.elapsed() < READ_AGAIN_AFTER) {
            return Ok(value.clone());
        }
        let value = (self.parse)(self).map(Arc::new).or_else(|reason| {
            let stale = last.as_ref().map(|(_, value)| value.clone());
            stale.ok_or_else(|| format!("{self:?} {reason}"))
        })?;
        *last = Some((Instant::now(), value.clone()));
        Ok(value)
    }

    /// One key's text, without the line end that `echo` leaves.
    pub fn text(&self, key: &str) -> Result<String, String> {
        let text = fs::read_to_string(self.folder.join(key)).unwrap_or_default();
        Some(text.trim().to_owned())
            .filter(|text| !text.is_empty())
            .ok_or(format!("has no key {key}"))
    }
}

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the Secret {}", self.folder.file_name().unwrap_or_default().display())
    }
}

/// An S3 key pair.
pub struct Credentials {
    pub key_id: String,
    pub secret_key: String,
    pub session_token: Option<String>,
}

impl Credentials {
    pub fn in_folder(folder: PathBuf) -> Secret<Self> {
        Secret::new(folder, |secret| {
            // They go into headers, which cannot hold just anything.
            let word = |key| match secret.text(key)? {
                text if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) => Ok(text),
                _ => Err(format!("has more than printable ASCII in {key}")),
            };
            Ok(Self {
                key_id: word("AWS_ACCESS_KEY_ID")?,
                secret_key: word("AWS_SECRET_ACCESS_KEY")?,
                session_token: word("AWS_SESSION_TOKEN").ok(),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_key_is_named_and_a_rotation_is_seen() {
        let folder = tempfile::tempdir().unwrap();
        let secret = Credentials::in_folder(folder.path().into());
        let write = |key: &str, text: &str| fs::write(folder.path().join(key), text).unwrap();
        write("AWS_ACCESS_KEY_ID", "first\n");
        assert!(secret.get().err().unwrap().ends_with("has no key AWS_SECRET_ACCESS_KEY"));
        write("AWS_SECRET_ACCESS_KEY", "secret");
        assert_eq!(secret.get().unwrap().key_id, "first");

        write("AWS_ACCESS_KEY_ID", "second");
        secret.last.lock().as_mut().unwrap().0 -= READ_AGAIN_AFTER;
        assert_eq!(secret.get().unwrap().key_id, "second");
    }
}
