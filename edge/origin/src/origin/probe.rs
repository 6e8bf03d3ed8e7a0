//! Finding out, once, what a store really does with conditions.
//!
//! Some stores refuse a condition, and some answer 200 and ignore it. A probe writes a small object
//! of its own. The store passes if it refuses a false condition, and then accepts a true one.

use tokio::sync::OnceCell;

use super::Origin;
use crate::{Code, Content, Error, Expect, Headers, Promises, Result, Target};

/// How the name of a probe's object starts.
pub const PROBE_PREFIX: &str = ".tidecache-probe-";
const WRONG_ETAG: &str = "00000000000000000000000000000000";
/// A probe starts afresh, under a new name, after an attempt whose outcome is unknown.
const MAX_PROBES: usize = 8;

/// A store may enforce conditions on some of these and not on others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// A put with `If-None-Match: *`.
    Create,
    /// A put with `If-Match`.
    Replace,
    Delete,
    /// The completion of a multipart upload, with either header.
    Complete,
}

impl Change {
    pub fn of_put(expect: &Expect) -> Self {
        if *expect == Expect::Absent { Self::Create } else { Self::Replace }
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Create => "If-None-Match on a put",
            Self::Replace => "If-Match on a put",
            Self::Delete => "If-Match on a delete",
            Self::Complete => "conditions on completing an upload",
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Finding {
    Enforced,
    NotEnforced,
    /// The credentials may not write the probe's object.
    Denied,
}

/// There is a finding for each [`Change`].
pub(super) struct Findings([OnceCell<Finding>; 4]);

impl Findings {
    pub fn new(promises: Promises) -> Self {
        let known = promises.enforces_conditions.then_some(Finding::Enforced);
        Self(std::array::from_fn(|_| OnceCell::new_with(known)))
    }

    /// This is true until a probe has shown otherwise.
    pub fn may_enforce(&self, change: Change) -> bool {
        self.0[change as usize].get() != Some(&Finding::NotEnforced)
    }
}

impl Origin {
    /// Refuses with `NotImplemented` unless the store enforces a condition on this change.
    pub async fn require(&self, change: Change, key: &str) -> Result<()> {
        if self.enforces(change, key).await? {
            return Ok(());
        }
        let reason = format_args!("the origin does not enforce {}", change.describe());
        Err(Error::refused(Code::NotImplemented, reason))
    }

    /// Credentials that are limited to some prefixes may be denied a probe at the top of the
    /// bucket. It is then made in the folder of the key that is about to be written.
    pub(super) async fn enforces(&self, change: Change, key: &str) -> Result<bool> {
        let probe = async || {
            let folder = key.rfind('/').map(|end| &key[..=end]);
            let finding = match (self.probe(change, "").await?, folder) {
                (Finding::Denied, Some(folder)) => self.probe(change, folder).await?,
                (finding, _) => finding,
            };
            if finding == Finding::NotEnforced {
                tracing::warn!("an origin does not enforce {}", change.describe());
            }
            let denied = || {
                let reason = "the origin answered AccessDenied to a write beside this key";
                Error::refused(Code::AccessDenied, reason)
            };
            (finding != Finding::Denied).then_some(finding).ok_or_else(denied)
        };
        let finding = self.shared.findings.0[change as usize].get_or_try_init(probe).await?;
        Ok(*finding == Finding::Enforced)
    }

    async fn probe(&self, change: Change, folder: &str) -> Result<Finding> {
        let mut probes = 0;
        loop {
            let key = format!("{folder}{PROBE_PREFIX}{:016x}", tidecache_machine::random());
            let outcome = self.try_conditions(change, &key).await;
            let was_refused = outcome.as_ref().is_err_and(Error::is_lasting);
            if let Err(error) = self.delete_immutable(&key).await
                && !was_refused
            {
                tracing::warn!("the probe's object {key} may be left on the origin: {error}");
            }
            probes += 1;
            match outcome {
                Ok(Some(true)) => return Ok(Finding::Enforced),
                Ok(Some(false)) => return Ok(Finding::NotEnforced),
                Ok(None) if probes < MAX_PROBES => {}
                Ok(None) => return Err(Error::not_done("the origin fails too often to be probed")),
                Err(error) if error.code == Code::AccessDenied => return Ok(Finding::Denied),
                // The caller's own write has not been sent.
                Err(error) if error.may_have_happened() => return Err(Error::not_done(error)),
                Err(error) => return Err(error),
            }
        }
    }

    /// `None` if a lost answer has left the result open.
    async fn try_conditions(&self, change: Change, key: &str) -> Result<Option<bool>> {
        let content = &Content::of("probe");
        let put = |expect: Expect| async move {
            self.store.put(key, &Target::Object { headers: Headers::new(), expect }, content).await
        };
        // Every put has the same bytes, so a late one changes nothing.
        let right = Expect::Etag(self.repeat(|| put(Expect::Anything)).await?);
        let wrong = Expect::Etag(WRONG_ETAG.to_owned());
        match change {
            Change::Create => self.refuses(|| put(Expect::Absent)).await.map(Some),
            Change::Replace if !self.refuses(|| put(wrong.clone())).await? => Ok(Some(false)),
            Change::Replace => self.accepts(|| put(right.clone())).await,
            Change::Delete if !self.refuses(|| self.store.delete(key, &wrong)).await? => {
                Ok(Some(false))
            }
            // A store that ignores the condition may refuse a repeat because the object has gone.
            Change::Delete if self.find(key).await?.is_none() => Ok(Some(false)),
            Change::Delete => self.accepts(|| self.store.delete(key, &right)).await,
            Change::Complete => match self.try_completion(key, content, &Expect::Absent).await? {
                Some(true) => self.try_completion(key, content, &wrong).await,
                other => Ok(other),
            },
        }
    }

    /// Whether a completion with this false condition is refused.
    async fn try_completion(
        &self,
        key: &str,
        content: &Content,
        expect: &Expect,
    ) -> Result<Option<bool>> {
        let upload = self.create_upload(key, &Headers::new()).await?;
        let complete = async {
            let target = Target::Part { upload: upload.clone(), number: 1 };
            let parts = [(1, self.repeat(|| self.store.put(key, &target, content)).await?)];
            self.refuses(|| self.store.complete_upload(key, &upload, &parts, expect)).await
        };
        let outcome = complete.await;
        // The upload has ended already if the store ignored the condition.
        let _ = self.abort_upload(key, &upload).await;
        match outcome {
            Err(error) if error.code == Code::NoSuchUpload => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    async fn refuses<T, F>(&self, attempt: impl Fn() -> F) -> Result<bool>
    where
        F: Future<Output = Result<T>>,
    {
        match self.retrier().for_write().run(attempt).await {
            Err(error) if error.is_unmet() => Ok(true),
            Err(error) if !rejects_header(&error) => Err(error),
            _ => Ok(false),
        }
    }

    async fn accepts<T, F>(&self, attempt: impl Fn() -> F) -> Result<Option<bool>>
    where
        F: Future<Output = Result<T>>,
    {
        match self.repeat(attempt).await {
            Ok(_) => Ok(Some(true)),
            Err(error) if error.is_unmet() || rejects_header(&error) => Ok(Some(false)),
            Err(error) if error.may_have_happened() => Ok(None),
            Err(error) => Err(error),
        }
    }
}

fn rejects_header(error: &Error) -> bool {
    error.kind == crate::Kind::Refused
        && matches!(error.code, Code::NotImplemented | Code::InvalidArgument | Code::InvalidRequest)
}
