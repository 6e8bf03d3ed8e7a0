//! Writing and deleting an object, by its write policy.

use tidecache_api::v1::{self, WritePolicy};
use tidecache_bucket::Checksum;
use tidecache_origin::Headers;
use tidecache_s3::Algorithm;

use super::ServedBucket;
use crate::{
    bucket::{Completed, Completion, Condition, IfUsed, NewObject, NewPart, Writer},
    error::{Code, Result},
};

/// The most that S3 takes in one request. A larger write is not acknowledged before the origin has it.
const MAX_DIRTY_OBJECT_BYTES: u64 = 5 << 30;

/// What a write says before its data.
pub struct Write {
    pub size: Option<u64>,
    pub headers: Headers,
    pub condition: Condition,
    /// `Unspecified` stands for the bucket's policy.
    pub policy: WritePolicy,
}

impl ServedBucket {
    /// Only the origin can decide a condition, so a write with one goes through.
    fn policy_for(&self, asked: WritePolicy, condition: &Condition) -> Result<WritePolicy> {
        match if asked == WritePolicy::Unspecified { self.policy } else { asked } {
            WritePolicy::Back if !self.can_write_back => Err(Code::InvalidRequest
                .because(format_args!("the bucket {} has no writeBack in the spec", self.name))),
            WritePolicy::Back if !matches!(condition, Condition::Always) => {
                Ok(WritePolicy::Through)
            }
            policy => Ok(policy),
        }
    }

    pub async fn write(&self, key: &str, write: Write) -> Result<Box<dyn Writer>> {
        let Write { size, headers, condition, policy } = write;
        self.check_writable(key)?;
        let policy = self.policy_for(policy, &condition)?;
        if let Some(size) =
            size.filter(|&size| policy == WritePolicy::Back && size <= MAX_DIRTY_OBJECT_BYTES)
        {
            let info = v1::ObjectInfo {
                key: key.to_owned(),
                size,
                headers: headers.clone().into_iter().collect(),
                ..Default::default()
            };
            if let Some(writer) = self.dirty.begin_write(info, false).await? {
                return Ok(Box::new(writer));
            }
        }
        // A write that goes through must not overtake what is dirty.
        self.dirty.flush_before(key).await?;
        let caches = policy != WritePolicy::Around;
        self.stored.write(key, NewObject { size, headers, condition, caches }).await
    }

    pub async fn delete(&self, key: &str, condition: Condition, policy: WritePolicy) -> Result<()> {
        self.check_writable(key)?;
        if self.policy_for(policy, &condition)? == WritePolicy::Back {
            let info = v1::ObjectInfo { key: key.to_owned(), ..Default::default() };
            if let Some(writer) = self.dirty.begin_write(info, true).await? {
                return writer.commit(String::new()).await;
            }
        }
        self.dirty.flush_before(key).await?;
        self.stored.delete(key, condition).await
    }

    pub async fn create_upload(
        &self,
        key: &str,
        headers: Headers,
        checksum: IfUsed<Option<Checksum>>,
    ) -> Result<(String, Option<Checksum>)> {
        self.check_writable(key)?;
        self.stored.create_upload(key, headers, checksum).await
    }

    /// A part is never written back. Its policy says only whether it is cached.
    pub async fn write_part(
        &self,
        key: &str,
        upload: &str,
        number: u32,
        size: Option<u64>,
        policy: IfUsed<WritePolicy>,
    ) -> Result<(Box<dyn Writer>, Option<Algorithm>)> {
        self.check_writable(key)?;
        let policy = policy.and_then(|asked| self.policy_for(asked, &Condition::Always));
        let caches = policy.map(|policy| policy != WritePolicy::Around);
        self.stored.write_part(key, upload, NewPart { number, size, caches }).await
    }

    pub async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        completion: Completion,
    ) -> Result<Completed> {
        self.check_writable(key)?;
        self.dirty.flush_before(key).await?;
        self.stored.complete_upload(key, upload, completion).await
    }
}
