//! Multipart uploads to an existing bucket. They are the origin's own, under any write policy.

use tidecache_bucket::Checksum;
use tidecache_origin::{Change, Headers, Query, Target};
use tidecache_s3::Algorithm;

use super::{ExistingBucket, write::OriginWriter};
use crate::{
    bucket::{
        Completed, Completion, IfUsed, Multipart, NewPart, Part, PartsPage, UploadsPage, Writer,
    },
    error::{Code, Result},
};

/// Each part's own checksum is verified on its way, and the origin is given no checksums.
#[tonic::async_trait]
impl Multipart for ExistingBucket {
    async fn create_upload(
        &self,
        key: &str,
        headers: Headers,
        _: IfUsed<Option<Checksum>>,
    ) -> Result<(String, Option<Checksum>)> {
        Ok((self.source.watch(self.source.origin.create_upload(key, &headers)).await?, None))
    }

    async fn write_part(
        &self,
        key: &str,
        upload: &str,
        part: NewPart,
    ) -> Result<(Box<dyn Writer>, Option<Algorithm>)> {
        let target = Target::Part { upload: upload.to_owned(), number: part.number };
        let writer =
            OriginWriter::begin(&self.fetcher, &self.source, key, part.size, target, false);
        Ok((writer.await?, None))
    }

    async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        Completion { parts, condition, .. }: Completion,
    ) -> Result<Completed> {
        let source = &self.source;
        let parts = Vec::from_iter(parts.into_iter().map(|part| (part.number, part.etag)));
        let expect = self.expectation(key, condition, |_| Change::Complete).await?;
        let etag = source.watch(source.origin.complete_upload(key, upload, &parts, &expect)).await;
        self.fetcher.others.announce_change(source, key).await;
        Ok(Completed { etag: etag?, checksum: None })
    }

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()> {
        self.source.watch(self.source.origin.abort_upload(key, upload)).await
    }

    async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<PartsPage> {
        let source = &self.source;
        let (parts, has_more) =
            source.watch(source.origin.list_parts(key, upload, after, most)).await?;
        let next = parts.last().filter(|_| has_more).map(|(number, _)| *number);
        let parts = parts.into_iter().map(|(number, info)| Part {
            number: Some(number),
            modified: info.modified,
            etag: info.etag,
            size: info.size,
            checksum: None,
        });
        Ok(PartsPage { parts: parts.collect(), has_more, next, checksum: None })
    }

    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<UploadsPage> {
        if !query.delimiter.is_empty() {
            return Err(Code::NotImplemented
                .because("this bucket's uploads cannot be listed with a delimiter"));
        }
        let source = &self.source;
        let (uploads, has_more) = source.watch(source.origin.list_uploads(query, after_id)).await?;
        let entries =
            uploads.into_iter().map(|upload| (upload.key, Some((upload.id, upload.began))));
        Ok(UploadsPage { entries: entries.collect(), has_more })
    }
}
