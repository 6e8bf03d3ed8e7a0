//! Writes, which are repeated only in ways that cannot undo a later one.
//!
//! An attempt whose answer was lost may be carried out at any later time. Say that we put A, hear
//! nothing, put A again and acknowledge it. A client then puts B, and our first attempt lands: B is
//! gone. So each attempt is *fenced*: it names the version that it replaces. Once one attempt has
//! landed, the others no longer match.

use std::sync::atomic::Ordering::Relaxed;

use futures::TryStreamExt;
use tidecache_s3::Hasher;

use super::{Change, Origin};
use crate::{Code, Content, Error, Expect, Headers, Info, Kind, Result, Target};

/// A write without a condition is fenced anew this often when others change its key. After that it
/// goes unfenced, so that a busy key cannot starve it.
const MAX_FENCES: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Write<'a> {
    Put { headers: &'a Headers, content: &'a Content },
    Delete,
    Complete { upload: &'a str, parts: &'a [(u32, String)] },
}

/// Whose condition an attempt carries.
#[derive(Clone, Copy, PartialEq)]
enum Fence {
    /// The caller's, which the store enforces. A completion is also fenced by its upload's id.
    Given,
    /// The caller's, which the store cannot enforce. It is checked just before each attempt.
    Checked,
    /// One that was added to a write without a condition. The store may or may not enforce it.
    Added,
    None,
}

impl Write<'_> {
    fn change(self, expect: &Expect) -> Change {
        match self {
            Self::Put { .. } => Change::of_put(expect),
            Self::Delete => Change::Delete,
            Self::Complete { .. } => Change::Complete,
        }
    }
}

/// Once an attempt may have happened, no later failure can be reported as if nothing had.
fn in_doubt(doubt: Option<Error>, error: Error) -> Error {
    match doubt {
        Some(first) if !error.may_have_happened() => {
            Error::unknown(format_args!("the write may have happened: {first}; then {error}"))
        }
        _ => error,
    }
}

impl Origin {
    /// Stores an object or a part, and returns its ETag.
    ///
    /// If the store does not enforce the target's condition, that is checked just before instead,
    /// which is enough only for a key's sole writer. Others call [`Self::require`] first.
    pub async fn put(&self, key: &str, target: &Target, content: &Content) -> Result<String> {
        let Target::Object { headers, expect } = target else {
            return self.repeat(|| self.store.put(key, target, content)).await;
        };
        let etag = self.write(key, Write::Put { headers, content }, expect).await?;
        self.check_stored(key, &etag, content).await.map(|()| etag)
    }

    /// With [`Expect::Anything`], a key that is absent is no failure. A condition is treated as in
    /// [`Self::put`].
    pub async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        self.write(key, Write::Delete, expect).await.map(drop)
    }

    /// Stores an object under a name that never holds other bytes, so it needs no fence.
    pub async fn put_immutable(&self, key: &str, content: &Content) -> Result<()> {
        let target = Target::Object { headers: Headers::new(), expect: Expect::Anything };
        let etag = self.repeat(|| self.store.put(key, &target, content)).await?;
        self.check_stored(key, &etag, content).await
    }

    /// Removes an object whose name is not used again. A key that is absent is no failure.
    pub async fn delete_immutable(&self, key: &str) -> Result<()> {
        self.repeat(|| self.attempt(key, Write::Delete, &Expect::Anything)).await.map(drop)
    }

    /// Repeats a write for which a second or a late attempt does no harm.
    pub(super) async fn repeat<T, F>(&self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut retries = self.retrier().for_write();
        let mut doubt = None;
        loop {
            let error = match self.retrier().noted(attempt().await) {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            doubt = doubt.or_else(|| error.may_have_happened().then(|| error.clone()));
            if let Err(error) = retries.pause_after(error).await {
                return Err(in_doubt(doubt, error));
            }
        }
    }

    /// Returns the new ETag, which is empty for a deletion.
    pub(super) async fn write(
        &self,
        key: &str,
        write: Write<'_>,
        expect: &Expect,
    ) -> Result<String> {
        self.check_key(key)?;
        let fence = match (expect, write) {
            (Expect::Anything, Write::Complete { .. }) => Fence::Given,
            (Expect::Anything, _) => return self.write_unconditionally(key, write).await,
            _ => match self.enforces(write.change(expect), key).await {
                Ok(false) => Fence::Checked,
                // The write itself may be allowed where a probe is not.
                Ok(true) | Err(Error { code: Code::AccessDenied, .. }) => Fence::Given,
                Err(error) => return Err(error),
            },
        };
        self.write_fenced(key, write, expect, fence).await
    }

    /// The store is probed only once something has gone wrong, so most buckets never see a probe.
    async fn write_unconditionally(&self, key: &str, write: Write<'_>) -> Result<String> {
        for _ in 0..MAX_FENCES {
            let Some(expect) = self.fence_for(key, write).await? else { break };
            if matches!((write, &expect), (Write::Delete, Expect::Absent)) {
                return Ok(String::new());
            }
            let error = match self.write_fenced(key, write, &expect, Fence::Added).await {
                Err(error) if error.kind == Kind::Refused => error,
                outcome => return outcome,
            };
            // If the fence is the cause, the store cannot take one, or another write came first.
            match error.code {
                Code::PreconditionFailed | Code::NoSuchKey | Code::NotImplemented => {}
                Code::InvalidArgument | Code::InvalidRequest => break,
                _ => return Err(error),
            }
            if !self.enforces(write.change(&expect), key).await.unwrap_or(false) {
                break;
            }
        }
        self.write_fenced(key, write, &Expect::Anything, Fence::None).await
    }

    /// What the key is now, unless a fence would be of no use.
    async fn fence_for(&self, key: &str, write: Write<'_>) -> Result<Option<Expect>> {
        let findings = &self.shared.findings;
        let may_enforce = |expect: &Expect| findings.may_enforce(write.change(expect));
        if !may_enforce(&Expect::Absent) {
            return Ok(None);
        }
        match self.find(key).await {
            Ok(found) => Ok(Some(Expect::still(found.as_ref())).filter(may_enforce)),
            // Some credentials may write and not read.
            Err(error) if error.kind == Kind::Refused => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn write_fenced(
        &self,
        key: &str,
        write: Write<'_>,
        expect: &Expect,
        fence: Fence,
    ) -> Result<String> {
        if fence == Fence::Checked && !expect.is_met_by(self.find(key).await?.as_ref()) {
            return Err(Error::unmet());
        }
        let sent = if fence == Fence::Checked { &Expect::Anything } else { expect };
        let mut retries = self.retrier().for_write();
        let mut doubt: Option<Error> = None;
        loop {
            let error = match self.retrier().noted(self.attempt(key, write, sent).await) {
                Ok(etag) => return Ok(etag),
                Err(error) => error,
            };
            if error.may_have_happened() && doubt.is_none() {
                if !self.can_repeat(key, write, expect, fence, &error).await {
                    return Err(error);
                }
                doubt = Some(error.clone());
            }
            let paused = retries.pause_after(error).await;
            if doubt.is_none() {
                paused?;
                continue;
            }
            // A refusal may now be the work of our own earlier attempt, so the key is looked at first.
            match (self.look_for(key, write, expect).await, paused) {
                (Ok(Some(etag)), _) => return Ok(etag),
                (Ok(None), Ok(())) => {}
                (Err(error), _) | (_, Err(error)) => return Err(in_doubt(doubt, error)),
            }
        }
    }

    /// Whether to go on after an attempt that may have happened.
    async fn can_repeat(
        &self,
        key: &str,
        write: Write<'_>,
        expect: &Expect,
        fence: Fence,
        error: &Error,
    ) -> bool {
        match fence {
            _ if error.kind == Kind::Local => false,
            // A key's sole writer has to write it again in any case.
            Fence::Given | Fence::Checked => true,
            Fence::Added => self.enforces(write.change(expect), key).await.unwrap_or(false),
            Fence::None => false,
        }
    }

    async fn attempt(&self, key: &str, write: Write<'_>, expect: &Expect) -> Result<String> {
        match write {
            Write::Put { headers, content } => {
                let target = Target::Object { headers: headers.clone(), expect: expect.clone() };
                self.store.put(key, &target, content).await
            }
            Write::Delete => match self.store.delete(key, expect).await {
                Err(error) if error.code != Code::NoSuchKey || *expect != Expect::Anything => {
                    Err(error)
                }
                _ => Ok(String::new()),
            },
            Write::Complete { upload, parts } => {
                self.store.complete_upload(key, upload, parts, expect).await
            }
        }
    }

    /// Returns the ETag if the write has landed, and `None` if it can still be made. If the key has
    /// become anything else, the write may have landed and been replaced, and must not be repeated.
    async fn look_for(
        &self,
        key: &str,
        write: Write<'_>,
        expect: &Expect,
    ) -> Result<Option<String>> {
        let found = self.find(key).await?;
        let can_be_made = expect.is_met_by(found.as_ref());
        let has_landed = match (write, &found) {
            (Write::Delete, found) => found.is_none(),
            (_, None) => false,
            (Write::Put { headers, content }, Some(info)) => {
                !can_be_made
                    && user_metadata(headers).eq(user_metadata(&info.headers))
                    && self.has_content(key, info, content).await?
            }
            (Write::Complete { upload, parts }, Some(info)) => {
                self.has_completed(key, upload, parts, info).await?
            }
        };
        match (has_landed, can_be_made) {
            (true, _) => Ok(Some(found.map(|info| info.etag).unwrap_or_default())),
            (false, true) => Ok(None),
            (false, false) => Err(Error::changed()),
        }
    }

    /// An ETag is not always an MD5, as under SSE-KMS. The object is then read back.
    async fn has_content(&self, key: &str, info: &Info, content: &Content) -> Result<bool> {
        if info.size != content.size() {
            return Ok(false);
        }
        let md5 = content.md5().await?;
        Ok(info.etag == hex::encode(md5) || self.md5_of(key, &info.etag).await? == md5)
    }

    async fn md5_of(&self, key: &str, etag: &str) -> Result<[u8; 16]> {
        let mut body = self.get(key, None, Some(etag)).await?.body;
        let mut hasher = Hasher::new(None);
        while let Some(part) = body.try_next().await? {
            hasher.update(&part);
        }
        Ok(hasher.finish().md5)
    }

    /// Catches a store that ignores `Content-MD5`, and gives the MD5 of other bytes as the ETag.
    async fn check_stored(&self, key: &str, etag: &str, content: &Content) -> Result<()> {
        let mut claimed = [0; 16];
        let has_other_etags = &self.shared.has_other_etags;
        if has_other_etags.load(Relaxed)
            || hex::decode_to_slice(etag, &mut claimed).is_err()
            || claimed == content.md5().await?
        {
            return Ok(());
        }
        match self.md5_of(key, etag).await {
            Ok(stored) if stored != content.md5().await? => {
                return Err(Error::unknown("the origin has stored other bytes than were sent"));
            }
            // The object has been replaced already, so nothing is left to check.
            Err(error) if error.is_unmet() => {}
            Err(error) if !error.is_lasting() => {
                return Err(Error::unknown(format_args!("the write cannot be checked: {error}")));
            }
            _ => has_other_etags.store(true, Relaxed),
        }
        Ok(())
    }
}

/// A store adds standard headers of its own, such as `content-type`, but no user metadata.
fn user_metadata(headers: &Headers) -> impl Iterator<Item = (&String, &String)> {
    headers.iter().filter(|(name, _)| name.starts_with("x-amz-meta-"))
}
