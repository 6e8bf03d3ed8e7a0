//! A folder whose files are a bucket's objects, for `tidecache dev`.

mod files;
mod uploads;

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use futures::{StreamExt, TryStreamExt};
use tidecache_s3::{Code, Error, Hasher};

use self::files::Draft;
use crate::{
    Body, Expect, Headers, Info, Listing, Query, Result, Target, Upload, Upstream, changed,
    outside, unmet,
};

/// In the folder, for drafts and multipart uploads. No key can be in it.
const OWN: &str = ".tidecache";
const MAX_NAME_BYTES: usize = 255;
const READ_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct Folder(Arc<Path>);

fn failed(error: io::Error) -> Error {
    match error.downcast::<Error>() {
        Ok(error) => error,
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::AlreadyExists | ErrorKind::IsADirectory | ErrorKind::NotADirectory
            ) =>
        {
            Code::InvalidArgument
                .because("in a folder, a key cannot be both a file and the folder of others")
        }
        Err(error) => Code::ServiceUnavailable
            .because(format_args!("the origin's folder cannot be used: {error}")),
    }
}

fn refuse<T>(code: Code, reason: &str) -> io::Result<T> {
    Err(io::Error::other(code.because(reason)))
}

impl Folder {
    /// One that cannot be made is an origin that is down.
    pub fn new(root: PathBuf) -> Self {
        let _ = fs::create_dir_all(&root);
        Self(root.into())
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let folder = self.clone();
        let done = tokio::task::spawn_blocking(move || {
            fs::read_dir(&folder.0)
                .map_err(|error| io::Error::other(error.to_string()))
                .and_then(|_| work(&folder))
        });
        done.await.unwrap_or_else(|error| Err(error.into())).map_err(failed)
    }

    /// A file that cannot be read is a failure, and not a key that is absent.
    fn find(&self, key: &str) -> io::Result<Option<(File, Info)>> {
        if self.check_key(key).is_err() {
            return Ok(None);
        }
        match files::open(&self.0.join(key)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }

    fn open(&self, key: &str) -> io::Result<(File, Info)> {
        let absent = || refuse(Code::NoSuchKey, &format!("there is no object {key:?}"));
        self.find(key)?.map_or_else(absent, Ok)
    }

    /// Changes a key while no other process does, if it is as expected.
    fn change(
        &self,
        key: &str,
        expect: &Expect,
        change: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<()> {
        let lock = File::open(&self.0)?;
        lock.lock()?;
        let holds = match expect {
            Expect::Anything => true,
            Expect::Absent => self.find(key)?.is_none(),
            Expect::Etag(etag) => tidecache_s3::Conditions::lists(etag, &self.open(key)?.1.etag),
        };
        if holds { change(&self.0.join(key)) } else { Err(io::Error::other(unmet())) }
    }
}

#[async_trait::async_trait]
impl Upstream for Folder {
    async fn head(&self, key: &str) -> Result<Info> {
        let key = key.to_owned();
        self.run(move |folder| Ok(folder.open(&key)?.1)).await
    }

    async fn get(&self, key: &str, range: Range<u64>, etag: Option<&str>) -> Result<(Info, Body)> {
        let (key, folder) = (key.to_owned(), self.clone());
        let (file, info) = self.run(move |folder| folder.open(&key)).await?;
        let (file, end, version) = (Arc::new(file), range.end.min(info.size), info.etag.clone());
        if etag.is_some_and(|etag| etag != version) {
            return Err(changed());
        }
        if range.start >= end {
            return Err(outside());
        }
        let parts = futures::stream::iter((range.start..end).step_by(READ_BYTES as usize)).then(
            move |at| {
                let (file, folder, version) = (file.clone(), folder.clone(), version.clone());
                let read = move |_: &Self| {
                    let mut part = vec![0; READ_BYTES.min(end - at) as usize];
                    let read = file.read_exact_at(&mut part, at);
                    // Unlike an object, a file can be changed where it lies.
                    if files::info(&file)?.etag != version {
                        return Err(io::Error::other(changed()));
                    }
                    read.map(|()| part.into())
                };
                async move { folder.run(read).await }
            },
        );
        Ok((info, parts.boxed()))
    }

    async fn put(&self, key: &str, target: Target, size: u64, mut body: Body) -> Result<String> {
        self.check_key(key)?;
        let (mut draft, mut hasher) =
            (self.run(|folder| Draft::new(&folder.0.join(OWN))).await?, Hasher::new(None));
        let (key, mut bytes) = (key.to_owned(), 0);
        while let Some(part) = body.try_next().await? {
            hasher.update(&part);
            bytes += part.len() as u64;
            draft = self.run(move |_| draft.file.write_all(&part).map(|()| draft)).await?;
        }
        if bytes != size {
            return Err(Code::IncompleteBody
                .because(format_args!("the body has {bytes} of its {size} bytes")));
        }
        self.run(move |folder| match target {
            Target::Object { headers, expect } => {
                let etag = draft.seal(hasher.finish().etag(), headers)?;
                folder.change(&key, &expect, |path| draft.place(&folder.0, path)).map(|()| etag)
            }
            Target::Part { upload, number } => {
                let ((upload, _), etag) = (
                    folder.upload(&key, &upload)?,
                    draft.seal(hasher.finish().etag(), Headers::new())?,
                );
                draft.place(&upload, &upload.join(number.to_string())).map(|()| etag)
            }
        })
        .await
    }

    async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        let (key, expect) = (key.to_owned(), expect.clone());
        self.run(move |folder| {
            folder.change(&key, &expect, |path| {
                if folder.find(&key)?.is_none() {
                    return Ok(());
                }
                fs::remove_file(path)?;
                // An empty folder would keep its name from being a key.
                let mut above = path.ancestors().skip(1);
                let kept =
                    above.find(|&above| above == &*folder.0 || fs::remove_dir(above).is_err());
                File::open(kept.unwrap_or(&folder.0))?.sync_all()
            })
        })
        .await
    }

    async fn list(&self, query: &Query<'_>) -> Result<Listing> {
        let (texts, most) =
            ([query.prefix, query.delimiter, query.after].map(str::to_owned), query.most);
        self.run(move |folder| {
            let (query, mut keys) = (
                Query { prefix: &texts[0], delimiter: &texts[1], after: &texts[2], most },
                Vec::new(),
            );
            files::walk(&folder.0, "", query.prefix, &mut keys)?;
            keys.retain(|key| folder.check_key(key).is_ok() && query.name_for(key).is_some());
            keys.sort_unstable();
            keys.dedup_by(|a, b| query.name_for(a) == query.name_for(b));
            let names = keys.into_iter().filter_map(|key| match query.common_prefix(&key) {
                Some(prefix) => Some((prefix.to_owned(), None)),
                None => folder
                    .open(&key)
                    .ok()
                    .map(|(_, info)| (key, Some(Info { headers: Headers::new(), ..info }))),
            });
            Ok(Listing::of(names, most, None))
        })
        .await
    }

    async fn create_upload(&self, key: &str, headers: &Headers) -> Result<String> {
        self.check_key(key)?;
        let (key, headers) = (key.to_owned(), headers.clone());
        self.run(move |folder| folder.begin_upload(&key, &headers)).await
    }

    async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        parts: &[(u32, String)],
        expect: &Expect,
    ) -> Result<String> {
        let (key, upload, parts, expect) =
            (key.to_owned(), upload.to_owned(), parts.to_vec(), expect.clone());
        self.run(move |folder| folder.join_parts(&key, &upload, &parts, &expect)).await
    }

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()> {
        let (key, upload) = (key.to_owned(), upload.to_owned());
        self.run(move |folder| fs::remove_dir_all(folder.upload(&key, &upload)?.0)).await
    }

    async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<(Vec<(u32, Info)>, bool)> {
        let (key, upload) = (key.to_owned(), upload.to_owned());
        let mut parts = self.run(move |folder| folder.parts(&key, &upload)).await?;
        parts.retain(|(number, _)| *number > after);
        parts.sort_by_key(|(number, _)| *number);
        Ok(first_of(parts, most))
    }

    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<(Vec<Upload>, bool)> {
        let mut uploads = self.run(|folder| Ok(folder.uploads())).await?;
        let after = (query.after, if after_id.is_empty() { "~" } else { after_id });
        uploads.retain(|upload| {
            upload.key.starts_with(query.prefix) && (&*upload.key, &*upload.id) > after
        });
        uploads.sort_by(|a, b| (&a.key, &a.id).cmp(&(&b.key, &b.id)));
        Ok(first_of(uploads, query.most))
    }

    fn check_key(&self, key: &str) -> Result<()> {
        let is_name = |name: &str| {
            !matches!(name, "" | "." | "..") && name.len() <= MAX_NAME_BYTES && !name.contains('\0')
        };
        let is_path = key.split('/').all(is_name) && key.split('/').next() != Some(OWN);
        let reason = "in a folder, a key must be a path of file names: none empty, ., .. or over 255 bytes, and outside .tidecache";
        is_path.then_some(()).ok_or_else(|| Code::InvalidArgument.because(reason))
    }
}

/// The first few, and whether there are more.
fn first_of<T>(mut all: Vec<T>, most: usize) -> (Vec<T>, bool) {
    let has_more = all.len() > most;
    all.truncate(most);
    (all, has_more)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_that_cannot_be_opened_is_not_taken_for_absent() {
        let root = tempfile::tempdir().unwrap();
        // A link to itself fails to open even for root.
        std::os::unix::fs::symlink("key", root.path().join("key")).unwrap();
        let folder = Folder::new(root.path().to_owned());
        let target = Target::Object { headers: Headers::new(), expect: Expect::Absent };
        let put = folder.put("key", target, 1, crate::body_of("x")).await;
        assert_eq!(put.unwrap_err().code, Code::ServiceUnavailable);
        let delete = folder.delete("key", &Expect::Anything).await;
        assert_eq!(delete.unwrap_err().code, Code::ServiceUnavailable);
        folder.delete("absent", &Expect::Anything).await.unwrap();
    }
}
