//! An origin on an S3-compatible store.

use std::{error::Error, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::{
    ClientOptions, CredentialProvider, GetOptions, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AwsCredential},
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path,
};

use tidecache_secret::Secret;

use super::{
    OriginConfig,
    store::{Fault, Listing, Store},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_IDLE_CONNECTIONS: usize = 32;
const MAX_REASON_BYTES: usize = 160;

pub struct S3 {
    client: AmazonS3,
    root: String,
}

/// With a provider of its own, the client never looks for a cloud's metadata service.
#[derive(Debug)]
struct Provider(Option<Secret<AwsCredential>>);

#[async_trait::async_trait]
impl CredentialProvider for Provider {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let found = self.0.as_ref().map_or(Err("it has no credentials".into()), Secret::get);
        found.map_err(|reason| object_store::Error::Generic { store: "S3", source: reason.into() })
    }
}

fn credentials(secret: &Secret<AwsCredential>) -> Result<AwsCredential, String> {
    Ok(AwsCredential {
        key_id: secret.word("AWS_ACCESS_KEY_ID")?,
        secret_key: secret.word("AWS_SECRET_ACCESS_KEY")?,
        token: secret.optional_word("AWS_SESSION_TOKEN")?,
    })
}

impl S3 {
    /// `location` is the URL after `s3://`.
    pub fn new(location: &str, config: &OriginConfig, root: &str) -> Result<Self, Fault> {
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        let is_plain = config.endpoint.starts_with("http://");
        let options = ClientOptions::new()
            .with_allow_http(is_plain)
            .with_no_system_certificates(is_plain)
            .with_connect_timeout(CONNECT_TIMEOUT)
            .with_pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .with_timeout_disabled();
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_region(&config.region)
            .with_client_options(options)
            // One retry covers a pooled connection that was closed. Parity covers the rest.
            .with_retry(RetryConfig { max_retries: 1, ..RetryConfig::default() })
            .with_disable_bulk_delete(true)
            // Readers check our own checksums.
            .with_unsigned_payload(true)
            .with_skip_signature(config.secret.is_none())
            .with_credentials(Arc::new(Provider(
                config.secret.clone().map(|folder| Secret::new(folder, credentials)),
            )));
        if !config.endpoint.is_empty() {
            builder = builder.with_endpoint(config.endpoint.trim_end_matches('/'));
        }
        let root =
            format!("{}/{root}", prefix.trim_matches('/')).trim_start_matches('/').to_owned();
        Ok(Self { client: builder.build()?, root })
    }

    fn path(&self, name: &str) -> Result<Path, Fault> {
        Path::parse(format!("{}{name}", self.root))
            .map_err(|error| Fault::Failed(error.to_string()))
    }
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
        let cause = causes.last().map(ToString::to_string).unwrap_or_default();
        // The library's own types for these are private.
        let code = cause.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
        match (code.map(|(code, _)| code), &error) {
            (None | Some("NoSuchKey"), object_store::Error::NotFound { .. }) => Self::Missing,
            _ if cause.contains("non-partial response") => Self::IgnoresRange,
            (code, _) => {
                let reason = code.unwrap_or(&cause).trim_end_matches([':', ' ']);
                Self::Failed(reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].to_owned())
            }
        }
    }
}

#[async_trait::async_trait]
impl Store for S3 {
    async fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        most_bytes: usize,
    ) -> Result<Vec<Bytes>, Fault> {
        let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        let mut body = self.client.get_opts(&self.path(name)?, options).await?.into_stream();
        let (mut parts, mut left) = (Vec::new(), most_bytes);
        while let Some(part) = body.try_next().await? {
            left = left.checked_sub(part.len()).ok_or(Fault::Damaged("is too long"))?;
            parts.push(part);
        }
        Ok(parts)
    }

    async fn put(&self, name: &str, parts: Vec<Bytes>) -> Result<(), Fault> {
        match self
            .client
            .put(&self.path(name)?, parts.into_iter().collect())
            .await
            .map_err(Fault::from)
        {
            Err(Fault::Missing) => Err(Fault::Failed("404 Not Found".to_owned())),
            result => result.map(drop),
        }
    }

    async fn delete(&self, name: &str) -> Result<(), Fault> {
        match self.client.delete(&self.path(name)?).await.map_err(Fault::from) {
            Err(Fault::Missing) => Ok(()),
            result => result,
        }
    }

    async fn list(&self, prefix: &str, after: &str, most: usize) -> Result<Listing, Fault> {
        let prefix = format!("{}{prefix}", self.root);
        let after = (!after.is_empty()).then(|| format!("{}{after}", self.root));
        let mut page_token = None;
        // A store may answer with an empty page and a token.
        loop {
            let options = PaginatedListOptions {
                offset: after.clone(),
                max_keys: Some(most),
                page_token,
                ..PaginatedListOptions::default()
            };
            let page = self.client.list_paginated(Some(&prefix), options).await?;
            let found =
                page.result.objects.iter().map(|object| (object.location.as_ref(), object.size));
            let bounds = found.clone().map(|(name, _)| name);
            if !after.as_deref().into_iter().chain(bounds).is_sorted_by(|a, b| a < b) {
                return Err(Fault::Failed("its listings are out of order".to_owned()));
            }
            let names: Vec<_> = found
                .filter(|(name, _)| name.starts_with(&prefix))
                .map(|(name, size)| (name[self.root.len()..].to_owned(), size))
                .collect();
            page_token = page.page_token.filter(|token| !token.is_empty());
            if page_token.is_none() || !names.is_empty() {
                return Ok(Listing { names, is_truncated: page_token.is_some() });
            }
        }
    }
}
