//! Putting, copying and deleting objects.

use std::{ops::Range, sync::Arc};

use futures::StreamExt;
use http::{StatusCode, header};
use tidecache_bucket::Manifest;
use tidecache_s3::{Algorithm, Conditions, Payload, Verdict, xml};

use super::{
    Call,
    read::precondition_failed,
    reply::{self, Headers, Reply},
};
use crate::{
    error::{Code, Result},
    home::Condition,
    manifests::Name,
    objects::{MAX_KEYS, Upload},
};

const DELETES_AT_ONCE: usize = 64;

/// What a write makes, beside its data.
pub struct Target {
    pub name: Name,
    pub about: Manifest,
    pub condition: Condition,
}

impl Call {
    pub(super) async fn put_object(mut self) -> Result<Reply> {
        let about =
            Manifest { headers: tidecache_s3::metadata_of(&self.request)?, ..Manifest::default() };
        let (target, payload) =
            (Target { name: self.object()?, about, condition: self.condition()? }, self.payload()?);
        self.receive(target, payload).await
    }

    pub(super) async fn receive(mut self, target: Target, mut payload: Payload) -> Result<Reply> {
        if payload.declared_bytes().is_none() && self.request.header("transfer-encoding").is_none()
        {
            return Err(
                Code::MissingContentLength.because("the request does not say how long its body is")
            );
        }
        let mut upload = Upload::begin(&self.node, target.name, payload.declared_bytes())?;
        while let Some(mut input) = self.input().await? {
            while !input.is_empty() {
                upload.push(&payload.decode(&mut input)?).await?;
            }
        }
        let manifest = upload.commit(&payload.finish()?, target.about, target.condition).await?;
        Ok(Reply::default()
            .with(header::ETAG, reply::quoted(&manifest.etag))
            .with_checksum(manifest.checksum.as_ref()))
    }

    pub(super) async fn copy_source(&self) -> Result<(Name, Arc<Manifest>)> {
        let (bucket, key) = self.request.copy_source()?;
        let name = self.node.object(&bucket, key)?;
        let source = self.node.head(&name).await?;
        let verdict =
            Conditions::on_copy_source(&self.request).judge(&source.etag, source.version.time());
        (verdict == Verdict::Proceed).then_some((name, source)).ok_or_else(precondition_failed)
    }

    pub(super) async fn copy_object(self) -> Result<Reply> {
        let (name, condition, source) =
            (self.object()?, self.condition()?, self.copy_source().await?);
        let asked = Algorithm::asked_in(&self.request)?;
        let headers = match self.request.header("x-amz-metadata-directive").unwrap_or("COPY") {
            "REPLACE" => tidecache_s3::metadata_of(&self.request)?,
            "COPY" if source.0 != name || asked.is_some() => source.1.headers.clone(),
            "COPY" => {
                return Err(Code::InvalidRequest
                    .because("copying an object onto itself must replace its metadata"));
            }
            _ => {
                return Err(Code::InvalidArgument
                    .because("x-amz-metadata-directive must be COPY or REPLACE"));
            }
        };
        let inherited = source
            .1
            .checksum
            .as_ref()
            .and_then(|checksum| Algorithm::named(&checksum.algorithm).ok());
        let (target, range) = (
            Target { name, about: Manifest { headers, ..Manifest::default() }, condition },
            0..source.1.size(),
        );
        self.copy(source, range, target, asked.or(inherited), "CopyObjectResult").await
    }

    /// The copy gets chunks of its own, so that each piece has one manifest to keep it.
    pub(super) async fn copy(
        self,
        ((bucket, _), source): (Name, Arc<Manifest>),
        range: Range<u64>,
        target: Target,
        algorithm: Option<Algorithm>,
        root: &'static str,
    ) -> Result<Reply> {
        let node = self.node;
        reply::eventually(async move {
            let mut upload = Upload::begin(&node, target.name, Some(range.end - range.start))?;
            let digests =
                upload.copy(node.download(bucket, source, range).await?, algorithm).await?;
            let copy = upload.commit(&digests, target.about, target.condition).await?;
            Ok(xml::document(root, |xml| {
                xml.text("ETag", reply::quoted(&copy.etag))
                    .time("LastModified", copy.version.time());
                reply::write_checksum(xml, copy.checksum.as_ref());
            }))
        })
        .await
    }

    pub(super) async fn delete_object(self) -> Result<Reply> {
        self.node
            .delete(&self.object()?, self.condition()?)
            .await
            .map(|()| reply::empty(StatusCode::NO_CONTENT))
    }

    pub(super) async fn delete_objects(mut self) -> Result<Reply> {
        self.node.bucket(&self.request.bucket)?;
        let (document, permit) = self.document("Delete").await?;
        let is_quiet = document.field("Quiet").is_some_and(|text| text.trim() == "true");
        let objects: Vec<_> =
            document.children.into_iter().filter(|child| child.name == "Object").collect();
        if !(1..=MAX_KEYS).contains(&objects.len()) {
            return Err(Code::MalformedXML
                .because(format_args!("a request deletes from 1 to {MAX_KEYS} objects")));
        }
        objects.iter().try_for_each(|object| object.required("Key").map(drop))?;
        let (node, bucket) = (self.node, self.request.bucket);
        reply::eventually(async move {
            let (node, bucket, _permit) = (&node, &bucket, permit);
            let deletes = futures::stream::iter(objects).map(|object| async move {
                let delete = async {
                    object.field("VersionId").map(tidecache_s3::check_version).transpose()?;
                    let condition = object
                        .field("ETag")
                        .map_or(Condition::Always, |tag| Condition::Matches(tag.to_owned()));
                    node.delete(
                        &node.object(bucket, object.required("Key")?.to_owned())?,
                        condition,
                    )
                    .await
                };
                (delete.await, object)
            });
            let outcomes: Vec<_> = deletes.buffered(DELETES_AT_ONCE).collect().await;
            Ok(xml::document("DeleteResult", |xml| {
                for (outcome, object) in
                    outcomes.iter().filter(|(outcome, _)| outcome.is_err() || !is_quiet)
                {
                    xml.element(if outcome.is_ok() { "Deleted" } else { "Error" }, |xml| {
                        xml.optional("Key", object.field("Key"))
                            .optional("VersionId", object.field("VersionId"));
                        outcome.as_ref().err().inspect(|error| error.write(xml));
                    });
                }
            }))
        })
        .await
    }
}
