//! How an S3 origin is reached, beyond its address.

use std::{path::PathBuf, time::Duration};

use reqwest::{Certificate, Client, Proxy};

use crate::{Code, Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_IDLE_CONNECTIONS: usize = 64;

/// The default is a direct connection, the system's authorities, and the bucket in the path.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Access {
    /// A source of short-lived keys, which takes the place of the configuration's Secret.
    pub identity: Option<Identity>,
    /// A file with authorities that are trusted beside the system's. It is read once.
    pub ca_file: Option<PathBuf>,
    pub proxy: Option<String>,
    /// The bucket is named in the host, and not in the path.
    pub is_virtual_hosted: bool,
}

/// Each token file is read for each renewal, since Kubernetes replaces it before it expires.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Identity {
    /// An empty endpoint is AWS's, in the origin's region.
    Web {
        role_arn: String,
        token_file: PathBuf,
        sts_endpoint: String,
    },
    Container {
        url: String,
        token_file: Option<PathBuf>,
    },
}

/// The innermost cause, which is the one that says what happened.
pub(crate) fn cause_of(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes =
        std::iter::successors(Some(&error as &dyn std::error::Error), |&cause| cause.source());
    causes.last().unwrap_or(&error).to_string()
}

impl Access {
    /// A client for the server at this URL.
    pub(crate) fn client(&self, url: &str) -> Result<Client> {
        let wrong = |what: &str, cause: String| {
            Error::misconfigured(Code::InvalidArgument, format_args!("{what}: {cause}"))
        };
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        // A redirect, or a proxy from the environment, would send requests to a host that the spec does
        // not name.
        let mut builder = Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            // An object's bytes are passed on as they are stored, whatever its `Content-Encoding`.
            .no_gzip()
            .no_brotli()
            .no_deflate()
            .no_zstd()
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .http1_only();
        if let Some(proxy) = &self.proxy {
            let proxy =
                Proxy::all(proxy).map_err(|it| wrong("the origin's proxy", cause_of(it)))?;
            builder = builder.proxy(proxy);
        }
        let uses_tls =
            self.proxy.iter().map(String::as_str).chain([url]).any(|it| it.starts_with("https:"));
        builder = match &self.ca_file {
            _ if !uses_tls => builder.tls_certs_only([]),
            None => builder,
            Some(file) => {
                let text = std::fs::read(file).unwrap_or_default();
                let found = Certificate::from_pem_bundle(&text).ok().filter(|all| !all.is_empty());
                let lacking = || wrong("the origin's caSecret", "ca.crt has no certificate".into());
                builder.tls_certs_merge(found.ok_or_else(lacking)?)
            }
        };
        builder.build().map_err(|it| wrong("the origin's client cannot be set up", cause_of(it)))
    }
}
