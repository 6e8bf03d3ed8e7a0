//! A folder as a store, for `tidecache dev`.

mod files;
mod uploads;
mod walk;

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use futures::StreamExt;

use self::files::Draft;
use crate::{
    Code, Content, Download, Error, Expect, Headers, Info, Page, Promises, Query, Result, Store,
    Target, Upload,
};

const MAX_NAME_BYTES: usize = 255;
const READ_BYTES: u64 = 4 << 20;
/// In an erasure-coded origin, a deletion leaves `tidecache-v1/BUCKET/c` and its like in place.
const KEPT_LEVELS: usize = 3;

/// How keys become files. Both are stored formats.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// An existing bucket. A key is a path, and an extended attribute has its ETag and headers.
    Objects,
    /// An origin of an erasure-coded bucket, whose files never change. A `!` also ends a directory,
    /// so that a lookup reads a directory of a few files: the key `m/6b!01` is the file `m/6b!/01`.
    ErasureCoded,
}

impl Layout {
    fn ends_directory(self, letter: char) -> bool {
        letter == '/' || (letter == '!' && self == Self::ErasureCoded)
    }

    /// The directory of drafts and multipart uploads. No key can be in it.
    fn drafts(self) -> &'static str {
        if self == Self::Objects { ".tidecache" } else { ".partial" }
    }
}

/// If the folder goes missing, the origin is down. It is never taken for an empty one.
#[derive(Clone)]
pub struct Folder {
    root: Arc<Path>,
    layout: Layout,
}

fn failed(error: io::Error) -> Error {
    use ErrorKind::{AlreadyExists, IsADirectory, NotADirectory};
    error.downcast().unwrap_or_else(|error| match error.kind() {
        AlreadyExists | IsADirectory | NotADirectory => Error::refused(
            Code::InvalidArgument,
            "in a folder, a key cannot be both a file and the folder of others",
        ),
        _ => Error::local(format_args!("the origin's folder cannot be used: {error}")),
    })
}

fn refuse<T>(code: Code, reason: &str) -> io::Result<T> {
    Err(io::Error::other(Error::refused(code, reason)))
}

impl Folder {
    /// The folder of an existing bucket is made here, and an erasure-coded one by [`Store::prepare`].
    pub fn new(root: PathBuf, layout: Layout) -> Self {
        if layout == Layout::Objects {
            // Every call will say that it is missing.
            let _ = fs::create_dir_all(&root);
        }
        Self { root: root.into(), layout }
    }

    fn path(&self, key: &str) -> PathBuf {
        match self.layout {
            Layout::Objects => self.root.join(key),
            Layout::ErasureCoded => self.root.join(key.replace('!', "!/")),
        }
    }

    fn drafts(&self) -> PathBuf {
        self.root.join(self.layout.drafts())
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let folder = self.clone();
        let checked = move || match work(&folder) {
            _ if !folder.root.is_dir() => Err(io::Error::other("the folder is missing")),
            outcome => outcome,
        };
        tidecache_machine::blocking(checked).await.map_err(failed)
    }

    fn info(&self, file: &File) -> io::Result<Info> {
        match self.layout {
            Layout::Objects => files::info(file),
            Layout::ErasureCoded => files::bare_info(&file.metadata()?),
        }
    }

    /// A file that cannot be read is a failure, and not a key that is absent.
    fn find(&self, key: &str) -> io::Result<Option<(File, Info)>> {
        if self.check_key(key).is_err() {
            return Ok(None);
        }
        let file = files::open(&self.path(key))?;
        file.map(|file| self.info(&file).map(|info| (file, info))).transpose()
    }

    fn open(&self, key: &str) -> io::Result<(File, Info)> {
        let absent = || refuse(Code::NoSuchKey, &format!("there is no object {key:?}"));
        self.find(key)?.map_or_else(absent, Ok)
    }

    /// Reads the first piece of a range.
    fn read(&self, file: &File, etag: &str, range: Range<u64>) -> io::Result<Bytes> {
        let mut piece = vec![0; READ_BYTES.min(range.end - range.start) as usize];
        let read = file.read_exact_at(&mut piece, range.start);
        // Unlike an object, a user's file can be changed where it lies.
        if self.layout == Layout::Objects && files::info(file)?.etag != etag {
            return Err(io::Error::other(Error::changed()));
        }
        read.map(|()| piece.into())
    }

    /// Changes a key while no other process does, if it is as expected.
    fn change(
        &self,
        key: &str,
        expect: &Expect,
        change: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.layout == Layout::ErasureCoded && *expect == Expect::Anything {
            return change(&self.path(key));
        }
        let lock = File::open(&self.root)?;
        lock.lock()?;
        let holds = match expect {
            Expect::Anything => true,
            Expect::Absent => self.find(key)?.is_none(),
            Expect::Etag(_) => expect.is_met_by(Some(&self.open(key)?.1)),
        };
        if holds { change(&self.path(key)) } else { Err(io::Error::other(Error::unmet())) }
    }

    /// Also removes the directories that this empties, which would keep their names from being keys.
    fn remove(&self, path: &Path) -> io::Result<()> {
        if !files::if_present(fs::metadata(path))?.is_some_and(|about| about.is_file()) {
            return Ok(());
        }
        files::if_present(fs::remove_file(path))?;
        let is_coded = self.layout == Layout::ErasureCoded;
        let kept_depth = self.root.iter().count() + if is_coded { KEPT_LEVELS } else { 0 };
        let is_kept =
            |above: &&Path| above.iter().count() <= kept_depth || fs::remove_dir(above).is_err();
        match path.ancestors().skip(1).find(is_kept) {
            Some(kept) if !is_coded => File::open(kept)?.sync_all(),
            _ => Ok(()),
        }
    }
}

#[async_trait::async_trait]
impl Store for Folder {
    async fn head(&self, key: &str) -> Result<Info> {
        let key = key.to_owned();
        self.run(move |folder| Ok(folder.open(&key)?.1)).await
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Download> {
        let key = key.to_owned();
        let asked = range.clone().unwrap_or(0..u64::MAX);
        let open = move |folder: &Self| {
            let (file, info) = folder.open(&key)?;
            let sent = asked.start.min(info.size)..asked.end.min(info.size);
            let first = folder.read(&file, &info.etag, sent.clone()).map_err(failed);
            Ok((file, info, sent, first))
        };
        let (file, info, sent, first) = self.run(open).await?;
        let opened = Arc::new((self.clone(), file, info.etag.clone()));
        let end = sent.end;
        let read = move |start| {
            let opened = opened.clone();
            async move {
                let folder = opened.0.clone();
                folder.run(move |folder| folder.read(&opened.1, &opened.2, start..end)).await
            }
        };
        let rest = futures::stream::iter(sent.clone().step_by(READ_BYTES as usize).skip(1));
        let body = futures::stream::iter([first]).chain(rest.then(read)).boxed();
        Ok(Download { info, range: range.map(|_| sent), body })
    }

    async fn put(&self, key: &str, target: &Target, content: &Content) -> Result<String> {
        self.check_key(key)?;
        let md5 = match self.layout {
            Layout::Objects => Some(hex::encode(content.md5().await?)),
            Layout::ErasureCoded => None,
        };
        let key = key.to_owned();
        let target = target.clone();
        let content = content.clone();
        self.run(move |folder| {
            let mut draft = Draft::new(&folder.drafts())?;
            content.for_each_piece(|piece| draft.file.write_all(piece))?;
            let seal = |headers| match md5 {
                Some(md5) => draft.seal(md5, headers),
                None => draft.file.sync_data().and_then(|()| Ok(folder.info(&draft.file)?.etag)),
            };
            match target {
                Target::Object { headers, expect } => {
                    let etag = seal(headers)?;
                    folder.change(&key, &expect, |path| draft.place(&folder.root, path))?;
                    Ok(etag)
                }
                Target::Part { upload, number } => {
                    let (upload, _) = folder.upload(&key, &upload)?;
                    let etag = seal(Headers::new())?;
                    draft.place(&upload, &upload.join(number.to_string())).map(|()| etag)
                }
            }
        })
        .await
    }

    async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        self.check_key(key)?;
        let key = key.to_owned();
        let expect = expect.clone();
        self.run(move |folder| folder.change(&key, &expect, |path| folder.remove(path))).await
    }

    async fn list(&self, query: &Query<'_>, _token: Option<&str>) -> Result<Page> {
        let [prefix, delimiter, after] =
            [query.prefix, query.delimiter, query.after].map(str::to_owned);
        let most = query.most;
        self.run(move |folder| {
            folder.page(&Query { prefix: &prefix, delimiter: &delimiter, after: &after, most })
        })
        .await
    }

    async fn create_upload(&self, key: &str, headers: &Headers) -> Result<String> {
        self.check_key(key)?;
        let key = key.to_owned();
        let headers = headers.clone();
        self.run(move |folder| folder.begin_upload(&key, &headers)).await
    }

    async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        parts: &[(u32, String)],
        expect: &Expect,
    ) -> Result<String> {
        let [key, upload] = [key, upload].map(str::to_owned);
        let parts = parts.to_vec();
        let expect = expect.clone();
        self.run(move |folder| folder.join_parts(&key, &upload, &parts, &expect)).await
    }

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()> {
        let [key, upload] = [key, upload].map(str::to_owned);
        self.run(move |folder| fs::remove_dir_all(folder.upload(&key, &upload)?.0)).await
    }

    async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<(Vec<(u32, Info)>, bool)> {
        let [key, upload] = [key, upload].map(str::to_owned);
        let mut parts = self.run(move |folder| folder.parts(&key, &upload)).await?;
        parts.retain(|(number, _)| *number > after);
        parts.sort_by_key(|(number, _)| *number);
        Ok(first_of(parts, most))
    }

    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<(Vec<Upload>, bool)> {
        let mut uploads = self.run(Self::uploads).await?;
        let after = (query.after, if after_id.is_empty() { "~" } else { after_id });
        uploads.retain(|upload| {
            upload.key.starts_with(query.prefix) && (&*upload.key, &*upload.id) > after
        });
        uploads.sort_by(|a, b| (&a.key, &a.id).cmp(&(&b.key, &b.id)));
        Ok(first_of(uploads, query.most))
    }

    async fn prepare(&self) -> Result<()> {
        self.run(|folder| {
            if !folder.root.is_dir() {
                let root = folder.root.display();
                tracing::warn!("making the missing folder {root}, as an empty origin");
            }
            fs::create_dir_all(folder.drafts())?;
            Draft::remove_stale(&folder.drafts())
        })
        .await
    }

    fn check_key(&self, key: &str) -> Result<()> {
        let is_name = |name: &str| {
            !matches!(name, "" | "." | "..") && name.len() <= MAX_NAME_BYTES && !name.contains('\0')
        };
        let drafts = self.layout.drafts();
        if key.split('/').all(is_name) && key.split('/').next() != Some(drafts) {
            return Ok(());
        }
        let reason = format!(
            "in a folder, a key must be a path of file names: none empty, ., .. or over 255 bytes, and outside {drafts}"
        );
        Err(Error::refused(Code::InvalidArgument, reason))
    }

    fn promises(&self) -> Promises {
        Promises { enforces_conditions: true, lists_in_order: true }
    }
}

/// The first few, and whether there are more.
fn first_of<T>(mut all: Vec<T>, most: usize) -> (Vec<T>, bool) {
    let has_more = all.len() > most;
    all.truncate(most);
    (all, has_more)
}
