//! Putting, copying and deleting objects.

use std::ops::Range;

use futures::StreamExt;
use http::{StatusCode, header};
use tidecache_s3::{Algorithm, Conditions, Payload, Verdict, xml};

use super::{
    Call,
    read::precondition_failed,
    response::{self, Headers, Response},
};
use crate::{
    bucket::{Condition, MAX_KEYS, Object, Writer, Written, is_worth_repeating},
    error::{Code, Result},
    transfer::Download,
    write_back::Write,
};

const DELETES_AT_ONCE: usize = 64;

impl Call {
    async fn writer(
        &self,
        size: Option<u64>,
        headers: tidecache_upstream::Headers,
    ) -> Result<Box<dyn Writer>> {
        let write =
            Write { size, headers, condition: self.condition()?, policy: self.write_policy()? };
        self.bucket()?.write(&self.request.key, write).await
    }

    /// The payload of a request whose body is an object's or a part's data.
    pub(super) fn data(&mut self) -> Result<Payload> {
        let payload = self.payload()?;
        let is_delimited = payload.declared_bytes().is_some()
            || self.request.header("transfer-encoding").is_some();
        is_delimited.then_some(payload).ok_or_else(|| {
            Code::MissingContentLength.because("the request does not say how long its body is")
        })
    }

    pub(super) async fn put_object(mut self) -> Result<Response> {
        let headers = tidecache_s3::metadata_of(&self.request)?;
        let payload = self.data()?;
        let writer = self.writer(payload.declared_bytes(), headers).await?;
        self.receive(writer, payload).await
    }

    pub(super) async fn receive(
        mut self,
        mut writer: Box<dyn Writer>,
        mut payload: Payload,
    ) -> Result<Response> {
        while let Some(mut input) = self.input().await? {
            while !input.is_empty() {
                writer.push(payload.decode(&mut input)?).await?;
            }
        }
        let Written { etag, checksum, .. } = writer.finish(&payload.finish()?).await?;
        Ok(Response::default()
            .with(header::ETAG, response::quoted(&etag))
            .with_checksum(checksum.as_ref()))
    }

    /// The source, and the part of its bytes that `choose` names for its size.
    pub(super) async fn copy_source(
        &self,
        choose: impl Fn(u64) -> Result<Range<u64>>,
    ) -> Result<(Object, u64, Download)> {
        let (bucket, key) = self.request.copy_source()?;
        let mut attempt = 1;
        loop {
            let source = self.s3.buckets.get(&bucket)?.open(&key, None).await?;
            if Conditions::on_copy_source(&self.request)
                .judge(&source.info.etag, source.info.modified)
                != Verdict::Proceed
            {
                return Err(precondition_failed());
            }
            let range = choose(source.info.size)?;
            match source.download(range.clone()).await {
                Err(error) if is_worth_repeating(&error, attempt) => attempt += 1,
                data => return Ok((source, range.end - range.start, data?)),
            }
        }
    }

    pub(super) async fn copy_object(self) -> Result<Response> {
        let asked = Algorithm::asked_in(&self.request)?;
        let (source, size, data) = self.copy_source(|size| Ok(0..size)).await?;
        let is_itself =
            self.request.copy_source()? == (self.request.bucket.clone(), self.request.key.clone());
        let headers = match self.request.header("x-amz-metadata-directive").unwrap_or("COPY") {
            "REPLACE" => tidecache_s3::metadata_of(&self.request)?,
            "COPY" if !is_itself || asked.is_some() => source.info.headers.clone(),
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
            .content
            .checksum()
            .and_then(|checksum| Algorithm::named(&checksum.algorithm).ok());
        response::eventually(self.id, async move {
            copy(
                data,
                self.writer(Some(size), headers).await?,
                asked.or(inherited),
                "CopyObjectResult",
            )
            .await
        })
        .await
    }

    pub(super) async fn delete_object(self) -> Result<Response> {
        let condition = self.condition()?;
        let policy = self.write_policy()?;
        self.bucket()?.delete(&self.request.key, condition, policy).await?;
        Ok(response::empty(StatusCode::NO_CONTENT))
    }

    pub(super) async fn delete_objects(mut self) -> Result<Response> {
        let policy = self.bucket().and(self.write_policy())?;
        let (document, permit) = self.document("Delete").await?;
        let is_quiet = document.field("Quiet").is_some_and(|text| text.trim() == "true");
        let objects: Vec<_> =
            document.children.into_iter().filter(|child| child.name == "Object").collect();
        if !(1..=MAX_KEYS).contains(&objects.len()) {
            return Err(Code::MalformedXML
                .because(format_args!("a request deletes from 1 to {MAX_KEYS} objects")));
        }
        objects.iter().try_for_each(|object| object.required("Key").map(drop))?;

        response::eventually(self.id, async move {
            let bucket = self.bucket()?;
            let _permit = permit;
            let deletes = futures::stream::iter(objects).map(|object| async move {
                let delete = async {
                    object.field("VersionId").map(tidecache_s3::check_version).transpose()?;
                    let condition = object
                        .field("ETag")
                        .map_or(Condition::Always, |tag| Condition::Matches(tag.to_owned()));
                    bucket.delete(object.required("Key")?, condition, policy).await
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

/// The bytes pass through, so that each piece of an erasure-coded bucket has one manifest to keep it.
pub async fn copy(
    data: Download,
    writer: Box<dyn Writer>,
    algorithm: Option<Algorithm>,
    root: &str,
) -> Result<String> {
    let Written { etag, modified, checksum } = writer.copy(data, algorithm).await?;
    Ok(xml::document(root, |xml| {
        response::write_checksum(
            xml.text("ETag", response::quoted(&etag)).time("LastModified", modified),
            checksum.as_ref(),
        );
    }))
}
