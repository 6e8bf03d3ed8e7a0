//! The calls of a multipart upload.

use std::sync::Arc;

use http::StatusCode;
use tidecache_api::v1::WritePolicy;
use tidecache_bucket::{Checksum, Id, Manifest};
use tidecache_s3::{Algorithm, Span, xml};

use super::{
    Call,
    reply::{self, Headers, Reply},
    write::copy,
};
use crate::{
    error::{Code, Result},
    home::Condition,
    objects::{
        Upload, Writer,
        multipart::{self, Chosen, Expected, MAX_PARTS},
    },
};

fn parse_part_number(text: &str) -> Result<u32> {
    let invalid =
        || Code::InvalidArgument.because(format_args!("a part's number is from 1 to {MAX_PARTS}"));
    text.trim().parse().ok().filter(|number| (1..=MAX_PARTS).contains(number)).ok_or_else(invalid)
}

pub fn chosen_parts(document: &xml::Element) -> Result<Vec<Chosen>> {
    let chosen = document.all("Part").map(|part| {
        let checksum = part
            .children
            .iter()
            .find(|field| field.name.starts_with("Checksum") && !field.text.is_empty());
        Ok(Chosen {
            number: parse_part_number(part.required("PartNumber")?)?,
            etag: part.required("ETag")?.trim().to_owned(),
            checksum: checksum.map(|field| field.text.trim().to_owned()),
        })
    });
    let chosen = chosen.collect::<Result<Vec<_>>>()?;
    if chosen.is_empty() {
        return Err(Code::MalformedXML.because("an upload needs at least one <Part>"));
    }
    Ok(chosen)
}

fn algorithm_of(record: &Manifest) -> Result<Option<Algorithm>> {
    record.checksum.as_ref().map(|checksum| Algorithm::named(&checksum.algorithm)).transpose()
}

impl Call {
    pub(super) fn upload_id(&self) -> Result<Id> {
        self.request
            .parameter("uploadId")
            .and_then(|id| id.parse().ok())
            .ok_or_else(multipart::no_such_upload)
    }

    pub(super) async fn upload(&self) -> Result<Arc<Manifest>> {
        self.node.find_upload(&self.object()?, self.upload_id()?).await
    }

    pub(super) fn part_number(&self) -> Result<u32> {
        parse_part_number(self.request.parameter("partNumber").unwrap_or_default())
    }

    pub(super) fn write_names(&self, xml: &mut xml::Writer) {
        xml.text("Bucket", &self.request.bucket).text("Key", &self.request.key);
    }

    pub(super) fn upload_begun(&self, id: impl std::fmt::Display) -> Reply {
        reply::document(xml::document("InitiateMultipartUploadResult", |xml| {
            self.write_names(xml);
            xml.text("UploadId", id);
        }))
    }

    pub(super) fn upload_completed(&self, etag: &str, checksum: Option<&Checksum>) -> String {
        xml::document("CompleteMultipartUploadResult", |xml| {
            self.write_names(xml.text("Location", self.request.uri.path()));
            reply::write_checksum(xml.text("ETag", reply::quoted(etag)), checksum);
            xml.optional("ChecksumType", checksum.map(reply::checksum_type));
        })
    }

    /// When an upload is completed, a checksum header is about the object, not the request's body.
    pub(super) fn take_object_checksum(&mut self) -> Result<Option<(Algorithm, String)>> {
        let checksum = Algorithm::given_in(&self.request)?
            .map(|(algorithm, value)| (algorithm, value.to_owned()));
        Ok(checksum.inspect(|(algorithm, _)| drop(self.request.headers.remove(algorithm.header()))))
    }

    pub(super) async fn create_upload(self) -> Result<Reply> {
        let checksum = Algorithm::asked_in(&self.request)?.map(|algorithm| {
            let composite = match self.request.header("x-amz-checksum-type") {
                None => algorithm != Algorithm::Crc64Nvme,
                Some("COMPOSITE") => true,
                Some("FULL_OBJECT") if algorithm.combines() => false,
                Some(_) => {
                    return Err(Code::InvalidRequest.because(
                        "x-amz-checksum-type must be COMPOSITE, or FULL_OBJECT with a CRC",
                    ));
                }
            };
            Ok(Checksum { algorithm: algorithm.name().to_owned(), composite, value: String::new() })
        });
        let checksum = checksum.transpose()?;
        let headers = tidecache_s3::metadata_of(&self.request)?;
        let id = self.node.create_upload(&self.object()?, headers, checksum.clone()).await?;
        Ok(checksum.iter().fold(self.upload_begun(id), |reply, checksum| {
            reply
                .with("x-amz-checksum-algorithm", &checksum.algorithm)
                .with("x-amz-checksum-type", reply::checksum_type(checksum))
        }))
    }

    /// Where a part goes, and the checksum that its upload wants of it.
    async fn part(&self, size: Option<u64>) -> Result<(Writer, Option<Algorithm>)> {
        if let Some(plain) = self.plain() {
            return Ok((self.plain_part(&plain, size).await?, None));
        }
        let number = self.part_number()?;
        let record = self.upload().await?;
        let name = multipart::part_name(self.object()?.0, self.upload_id()?, number);
        let policy = self
            .node
            .front(&self.request.bucket)?
            .policy_for(self.write_policy()?, &Condition::Always)?;
        let upload = Upload::begin(&self.node, name, size, policy != WritePolicy::Around)?;
        let about = Manifest { upload: record.upload.clone(), ..Manifest::default() };
        Ok((Writer::striped(upload, about, Condition::Always), algorithm_of(&record)?))
    }

    pub(super) async fn upload_part(mut self) -> Result<Reply> {
        // However long the part takes, the upload is not abandoned meanwhile.
        let _pin = self.node.pins.pin(self.upload_id().ok());
        let mut payload = self.data()?;
        let (writer, algorithm) = self.part(payload.declared_bytes()).await?;
        algorithm.map(|algorithm| payload.require(algorithm)).transpose()?;
        self.receive(writer, payload).await
    }

    pub(super) async fn copy_part(self) -> Result<Reply> {
        let choose = |size| match self.request.header("x-amz-copy-source-range").map(Span::parse) {
            None => Ok(0..size),
            Some(Some(Span::Between(first, last))) if last < size => Ok(first..last + 1),
            Some(_) => Err(Code::InvalidArgument.because(format_args!(
                "x-amz-copy-source-range must be bytes=FIRST-LAST, within the source's {size} bytes"
            ))),
        };
        let (_, size, data) = self.copy_source(choose).await?;
        let (writer, algorithm) = self.part(Some(size)).await?;
        reply::eventually(copy(data, writer, algorithm, "CopyPartResult")).await
    }

    pub(super) async fn complete_upload(mut self) -> Result<Reply> {
        let object = self.object()?;
        let id = self.upload_id()?;
        let condition = self.condition()?;
        let checksum = self.take_object_checksum()?;
        let size = self.request.header("x-amz-mp-object-size").map(str::parse).transpose();
        let size = size
            .map_err(|_| Code::InvalidArgument.because("x-amz-mp-object-size is not a number"))?;
        let (document, _permit) = self.document("CompleteMultipartUpload").await?;
        let chosen = chosen_parts(&document)?;
        reply::eventually(async move {
            let checksum = checksum.as_ref().map(|(algorithm, value)| (*algorithm, &**value));
            self.node
                .flush_before(self.node.front(&self.request.bucket)?, &self.request.key)
                .await?;
            let manifest = self
                .node
                .complete_upload(&object, id, &chosen, Expected { size, checksum, condition })
                .await?;
            Ok(self.upload_completed(&manifest.etag, manifest.checksum.as_ref()))
        })
        .await
    }

    pub(super) async fn abort_upload(self) -> Result<Reply> {
        self.upload().await?;
        self.node
            .end_upload(&self.object()?, self.upload_id()?)
            .await
            .map(|()| reply::empty(StatusCode::NO_CONTENT))
    }
}
