//! The calls of a multipart upload.

use http::StatusCode;
use tidecache_bucket::Checksum;
use tidecache_s3::{Algorithm, Span, xml};

use super::{
    Call,
    response::{self, Headers, Response},
    write::copy,
};
use crate::{
    bucket::{ChosenPart, Completed, Completion, MAX_PARTS, Writer},
    error::{Code, Result},
};

fn parse_part_number(text: &str) -> Result<u32> {
    let invalid =
        || Code::InvalidArgument.because(format_args!("a part's number is from 1 to {MAX_PARTS}"));
    text.trim().parse().ok().filter(|number| (1..=MAX_PARTS).contains(number)).ok_or_else(invalid)
}

fn chosen_parts(document: &xml::Element) -> Result<Vec<ChosenPart>> {
    let chosen = document.all("Part").map(|part| {
        let checksum = part
            .children
            .iter()
            .find(|field| field.name.starts_with("Checksum") && !field.text.is_empty());
        Ok(ChosenPart {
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

impl Call {
    pub(super) fn upload_id(&self) -> &str {
        self.request.parameter("uploadId").unwrap_or_default()
    }

    pub(super) fn write_names(&self, xml: &mut xml::Writer) {
        xml.text("Bucket", &self.request.bucket).text("Key", &self.request.key);
    }

    /// When an upload is completed, a checksum header is about the object, not the request's body.
    fn take_object_checksum(&mut self) -> Result<Option<(Algorithm, String)>> {
        let checksum = Algorithm::given_in(&self.request)?
            .map(|(algorithm, value)| (algorithm, value.to_owned()));
        Ok(checksum.inspect(|(algorithm, _)| drop(self.request.headers.remove(algorithm.header()))))
    }

    /// The kind of checksum that a new upload asks for.
    fn asked_checksum(&self) -> Result<Option<Checksum>> {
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
        checksum.transpose()
    }

    pub(super) async fn create_upload(self) -> Result<Response> {
        let headers = tidecache_s3::metadata_of(&self.request)?;
        let (id, checksum) =
            self.bucket()?.create_upload(&self.request.key, headers, self.asked_checksum()).await?;
        let begun = response::document(xml::document("InitiateMultipartUploadResult", |xml| {
            self.write_names(xml);
            xml.text("UploadId", id);
        }));
        Ok(checksum.iter().fold(begun, |reply, checksum| {
            reply
                .with("x-amz-checksum-algorithm", &checksum.algorithm)
                .with("x-amz-checksum-type", response::checksum_type(checksum))
        }))
    }

    /// Where a part goes, and the checksum that its upload wants of it.
    async fn part(&self, size: Option<u64>) -> Result<(Box<dyn Writer>, Option<Algorithm>)> {
        let bucket = self.bucket()?;
        let number = parse_part_number(self.request.parameter("partNumber").unwrap_or_default())?;
        bucket
            .write_part(&self.request.key, self.upload_id(), number, size, self.write_policy())
            .await
    }

    pub(super) async fn upload_part(mut self) -> Result<Response> {
        let mut payload = self.data()?;
        let (writer, algorithm) = self.part(payload.declared_bytes()).await?;
        algorithm.map(|algorithm| payload.require(algorithm)).transpose()?;
        self.receive(writer, payload).await
    }

    pub(super) async fn copy_part(self) -> Result<Response> {
        let choose = |size| match self.request.header("x-amz-copy-source-range").map(Span::parse) {
            None => Ok(0..size),
            Some(Some(Span::Between(first, last))) if last < size => Ok(first..last + 1),
            Some(_) => Err(Code::InvalidArgument.because(format_args!(
                "x-amz-copy-source-range must be bytes=FIRST-LAST, within the source's {size} bytes"
            ))),
        };
        let (_, size, data) = self.copy_source(choose).await?;
        let (writer, algorithm) = self.part(Some(size)).await?;
        response::eventually(self.id, copy(data, writer, algorithm, "CopyPartResult")).await
    }

    pub(super) async fn complete_upload(mut self) -> Result<Response> {
        self.bucket()?;
        let condition = self.condition()?;
        let checksum = self.take_object_checksum()?;
        let size = self.request.header("x-amz-mp-object-size").map(str::parse).transpose();
        let size =
            size.map_err(|_| Code::InvalidArgument.because("x-amz-mp-object-size is not a number"));
        let (document, _permit) = self.document("CompleteMultipartUpload").await?;
        let completion = Completion { parts: chosen_parts(&document)?, size, checksum, condition };
        response::eventually(self.id, async move {
            let Completed { etag, checksum } = self
                .bucket()?
                .complete_upload(&self.request.key, self.upload_id(), completion)
                .await?;
            Ok(xml::document("CompleteMultipartUploadResult", |xml| {
                self.write_names(xml.text("Location", self.request.uri.path()));
                response::write_checksum(
                    xml.text("ETag", response::quoted(&etag)),
                    checksum.as_ref(),
                );
                xml.optional("ChecksumType", checksum.as_ref().map(response::checksum_type));
            }))
        })
        .await
    }

    pub(super) async fn abort_upload(self) -> Result<Response> {
        self.bucket()?.stored().abort_upload(&self.request.key, self.upload_id()).await?;
        Ok(response::empty(StatusCode::NO_CONTENT))
    }
}
