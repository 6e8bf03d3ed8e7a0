//! A Kubernetes Secret, as a folder with a file for each key.
//!
//! This crate depends on no other crate of the project.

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
    last: Mutex<Option<Reading<T>>>,
}

struct Reading<T> {
    at: Instant,
    value: Arc<T>,
    /// Why the files could not be used then, if `value` is older.
    fault: Option<String>,
}

impl<T> Secret<T> {
    pub fn new(folder: PathBuf, parse: fn(&Self) -> Result<T, String>) -> Self {
        Self { folder, parse, last: Mutex::default() }
    }

    /// The newest value that could be read.
    pub fn get(&self) -> Result<Arc<T>, String> {
        let mut last = self.last.lock();
        if let Some(last) = last.as_ref().filter(|last| last.at.elapsed() < READ_AGAIN_AFTER) {
            return Ok(last.value.clone());
        }
        let (value, fault) = match ((self.parse)(self), last.take()) {
            (Ok(value), _) => (Arc::new(value), None),
            (Err(reason), None) => return Err(format!("{self:?} {reason}")),
            (Err(reason), Some(Reading { value, fault, .. })) => {
                if fault.as_ref() != Some(&reason) {
                    tracing::error!("{self:?} {reason}; what it held before stays in use");
                }
                (value, Some(reason))
            }
        };
        *last = Some(Reading { at: Instant::now(), value: value.clone(), fault });
        Ok(value)
    }

    /// One key's text, without the line end that `echo` leaves.
    pub fn text(&self, key: &str) -> Result<String, String> {
        text(&|key| self.read(key), key)
    }

    /// A key's text for use in a header, which cannot hold just anything.
    pub fn word(&self, key: &str) -> Result<String, String> {
        word(&|key| self.read(key), key)
    }

    /// As [`Self::word`], for a key that may be missing or empty.
    pub fn optional_word(&self, key: &str) -> Result<Option<String>, String> {
        optional_word(&|key| self.read(key), key)
    }

    pub fn read(&self, key: &str) -> Option<Vec<u8>> {
        fs::read(self.folder.join(key)).ok()
    }
}

/// Gives the bytes of a Secret's key, if it has that one.
pub type Keys<'a> = &'a dyn Fn(&str) -> Option<Vec<u8>>;

fn text(keys: Keys, key: &str) -> Result<String, String> {
    let bytes = keys(key).ok_or(format!("has no key {key}"))?;
    let text = String::from_utf8(bytes).map_err(|_| format!("has a {key} that is not text"))?;
    Some(text.trim().to_owned())
        .filter(|text| !text.is_empty())
        .ok_or(format!("has an empty {key}"))
}

fn word(keys: Keys, key: &str) -> Result<String, String> {
    Some(text(keys, key)?)
        .filter(|text| text.bytes().all(|byte| matches!(byte, b' '..=b'~')))
        .ok_or(format!("has more than printable ASCII in {key}"))
}

fn optional_word(keys: Keys, key: &str) -> Result<Option<String>, String> {
    (!keys(key).unwrap_or_default().trim_ascii().is_empty()).then(|| word(keys, key)).transpose()
}

/// The present password, and during a rotation the one before.
pub fn passwords(keys: Keys) -> Result<Vec<String>, String> {
    Ok([word(keys, "password")?]
        .into_iter()
        .chain(optional_word(keys, "previousPassword")?)
        .collect())
}

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the Secret {}", self.folder.file_name().unwrap_or_default().display())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_key_is_named_a_rotation_is_seen_and_a_bad_one_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let secret = Secret::new(folder.path().into(), |secret| secret.word("password"));
        assert!(secret.get().unwrap_err().ends_with("has no key password"));
        let seen = ["first\n", "second", "th\u{1}rd"].map(|text| {
            fs::write(folder.path().join("password"), text).unwrap();
            secret.last.lock().iter_mut().for_each(|last| last.at -= READ_AGAIN_AFTER);
            secret.get().unwrap().to_string()
        });
        assert_eq!(seen, ["first", "second", "second"]);
        let fault = secret.last.lock().take().unwrap().fault;
        assert_eq!(fault.unwrap(), "has more than printable ASCII in password");
        assert!(secret.optional_word("password").is_err());
        fs::write(folder.path().join("password"), "\n").unwrap();
        assert_eq!(
            ["password", "absent"].map(|key| secret.optional_word(key)),
            [Ok(None), Ok(None)]
        );
        assert!(secret.get().unwrap_err().ends_with("has an empty password"));
    }
}
