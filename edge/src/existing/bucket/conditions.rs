//! What a change tells the origin to expect of the object.

use tidecache_origin::{Change, Expect};

use super::ExistingBucket;
use crate::{
    bucket::Condition,
    error::{Code, Result},
};

impl ExistingBucket {
    /// Turns a client's condition into the origin's, or refuses it if the origin would not enforce
    /// it. An origin takes one ETag, so a list of them is narrowed to the one that the object has.
    pub(super) async fn expectation(
        &self,
        key: &str,
        condition: Condition,
        change: impl FnOnce(&Expect) -> Change,
    ) -> Result<Expect> {
        let expect = match condition {
            Condition::Always | Condition::Revises(_) => return Ok(Expect::Anything),
            Condition::Absent => Expect::Absent,
            Condition::Matches(tags) => {
                let etag = self.source.watch(self.source.origin.head(key)).await?.etag;
                if !tidecache_s3::Conditions::lists(&tags, &etag) {
                    return Err(Code::PreconditionFailed.because("the object has another ETag"));
                }
                Expect::Etag(etag)
            }
        };
        self.source.origin.require(change(&expect), key).await?;
        // After a lost answer, an object with the same bytes is taken for this write's. One that was
        // there before must not be. Credentials that cannot read get no answer here, nor then.
        if expect == Expect::Absent {
            match self.source.watch(self.source.origin.head(key)).await {
                Ok(_) => return Err(Code::PreconditionFailed.because("the object exists")),
                Err(error) if matches!(error.code, Code::NoSuchKey | Code::AccessDenied) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(expect)
    }

    /// What a change must expect, so that it has no effect if it arrives after a later one.
    pub(super) async fn fence(&self, key: &str) -> Result<Expect> {
        Ok(Expect::still(self.source.watch(self.source.origin.find(key)).await?.as_ref()))
    }
}
