//! Writing and deleting an object, by its write policy.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use futures::TryStreamExt;
use tidecache_api::v1::{self, WritePolicy};
use tidecache_bucket::{Checksum, Manifest};
use tidecache_origin::{Change, Expect, Headers, Target};
use tidecache_s3::{Algorithm, Digests, Hasher};

use super::{Backing, Download, Front, Upload, front::name_in, upload::checksum_of};
use crate::{
    error::{Code, Result},
    home::Condition,
    keeper::BackWriter,
    node::Node,
    plain::{Plain, PlainWriter},
};

/// The most that S3 takes in one request. A larger write is not acknowledged before the origin has it.
const MAX_DIRTY_OBJECT_BYTES: u64 = 5 << 30;

/// What a write says before its data.
pub struct Write {
    pub size: Option<u64>,
    pub headers: Headers,
    pub condition: Condition,
    /// Unspecified is the bucket's.
    pub policy: WritePolicy,
}

/// If it is dropped, the key stays as it was.
pub enum Writer {
    Striped { upload: Box<Upload>, about: Box<Manifest>, condition: Condition },
    Plain(Box<PlainWriter>),
    Back(Box<BackWriter>),
}

pub struct Written {
    pub etag: String,
    pub modified: SystemTime,
    pub checksum: Option<Checksum>,
}

impl Writer {
    pub fn striped(upload: Upload, about: Manifest, condition: Condition) -> Self {
        Self::Striped { upload: upload.into(), about: about.into(), condition }
    }

    pub async fn push(&mut self, data: Bytes) -> Result<()> {
        match self {
            Self::Striped { upload, .. } => upload.push(&data).await,
            Self::Plain(writer) => writer.push(&data).await,
            Self::Back(writer) => writer.push(data).await,
        }
    }

    /// Takes all of a download as its data.
    pub async fn copy(
        &mut self,
        mut source: Download,
        algorithm: Option<Algorithm>,
    ) -> Result<Digests> {
        let mut hasher = Hasher::new(algorithm);
        while let Some(data) = source.try_next().await? {
            hasher.update(&data);
            self.push(data).await?;
        }
        Ok(hasher.finish())
    }

    pub async fn finish(self, digests: &Digests) -> Result<Written> {
        let (etag, modified) = match self {
            Self::Striped { upload, about, condition } => {
                let manifest = upload.commit(digests, *about, condition).await?;
                (manifest.etag.clone(), manifest.version.time())
            }
            Self::Plain(writer) => (writer.finish(digests.md5).await?, tidecache_machine::now()),
            Self::Back(writer) => writer
                .finish(digests.etag())
                .await
                .map(|()| (digests.etag(), tidecache_machine::now()))?,
        };
        Ok(Written { etag, modified, checksum: checksum_of(digests) })
    }
}

impl Front {
    /// Only the origin can decide a condition, so a write with one goes through.
    pub fn policy_for(&self, asked: WritePolicy, condition: &Condition) -> Result<WritePolicy> {
        match if asked == WritePolicy::Unspecified { self.policy } else { asked } {
            WritePolicy::Back if !self.can_write_back => Err(Code::InvalidRequest
                .because(format_args!("the bucket {} has no writeBack in the spec", self.name))),
            WritePolicy::Back if !matches!(condition, Condition::Always) => {
                Ok(WritePolicy::Through)
            }
            policy => Ok(policy),
        }
    }
}

impl Node {
    pub async fn write(
        self: &Arc<Self>,
        bucket: &str,
        key: &str,
        Write { size, headers, condition, policy }: Write,
    ) -> Result<Writer> {
        let front = self.front(bucket)?;
        let policy = front.check_writable(key).and(front.policy_for(policy, &condition))?;
        if let Some(size) =
            size.filter(|&size| policy == WritePolicy::Back && size <= MAX_DIRTY_OBJECT_BYTES)
        {
            let info = v1::ObjectInfo {
                key: key.to_owned(),
                size,
                headers: headers.clone().into_iter().collect(),
                ..Default::default()
            };
            if let Some(writer) = self.write_back(front, info, false).await? {
                return Ok(Writer::Back(writer.into()));
            }
        }
        // It must not overtake what is dirty.
        self.flush_before(front, key).await?;
        let caches = policy != WritePolicy::Around;
        match &front.backing {
            Backing::Plain(plain) => {
                let expect = plain.expectation(key, condition, Change::of_put).await?;
                let target = Target::Object { headers, expect };
                let writer = PlainWriter::begin(self, plain, key, size, target, caches).await?;
                Ok(Writer::Plain(writer.into()))
            }
            &Backing::Striped(id) => {
                let upload = Upload::begin(self, name_in(id, key), size, caches)?;
                Ok(Writer::striped(upload, Manifest { headers, ..Manifest::default() }, condition))
            }
        }
    }

    pub async fn delete(
        self: &Arc<Self>,
        bucket: &str,
        key: &str,
        condition: Condition,
        policy: WritePolicy,
    ) -> Result<()> {
        let front = self.front(bucket)?;
        if front.check_writable(key).and(front.policy_for(policy, &condition))? == WritePolicy::Back
        {
            let info = v1::ObjectInfo { key: key.to_owned(), ..Default::default() };
            if let Some(writer) = self.write_back(front, info, true).await? {
                return writer.finish(String::new()).await;
            }
        }
        self.flush_before(front, key).await?;
        match &front.backing {
            Backing::Plain(plain) => {
                let expect = plain.expectation(key, condition, |_| Change::Delete).await?;
                self.delete_plain(plain, key, &expect).await
            }
            &Backing::Striped(id) => self.delete_manifest(&name_in(id, key), condition).await,
        }
    }

    async fn delete_plain(&self, plain: &Plain, key: &str, expect: &Expect) -> Result<()> {
        let deleted = plain.watch(plain.origin.delete(key, expect)).await;
        self.announce_change(plain, key).await;
        deleted
    }

    /// For the keeper: a write that has no effect if it reaches the origin after a later one.
    pub async fn write_fenced(
        self: &Arc<Self>,
        front: &Front,
        key: &str,
        size: u64,
        headers: Headers,
    ) -> Result<Writer> {
        match &front.backing {
            Backing::Plain(plain) => {
                let target = Target::Object { headers, expect: plain.fence(key).await? };
                Ok(Writer::Plain(
                    PlainWriter::begin(self, plain, key, Some(size), target, true).await?.into(),
                ))
            }
            // The key's home refuses a commit that a later one has overtaken.
            &Backing::Striped(id) => {
                let upload = Upload::begin(self, name_in(id, key), Some(size), true)?;
                let about = Manifest { headers, ..Manifest::default() };
                Ok(Writer::striped(upload, about, Condition::Always))
            }
        }
    }

    pub async fn delete_fenced(self: &Arc<Self>, front: &Front, key: &str) -> Result<()> {
        match &front.backing {
            Backing::Plain(plain) => match plain.fence(key).await? {
                Expect::Absent => {
                    self.announce_change(plain, key).await;
                    Ok(())
                }
                present => self.delete_plain(plain, key, &present).await,
            },
            &Backing::Striped(id) => {
                self.delete_manifest(&name_in(id, key), Condition::Always).await
            }
        }
    }
}
