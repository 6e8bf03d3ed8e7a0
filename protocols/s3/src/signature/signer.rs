//! Signing requests to an origin, with Version 4.

use std::time::SystemTime;

use aws_lc_rs::hmac;
use http::{HeaderValue, request::Parts};

use super::{
    TIME_FORMAT,
    v4::{ALGORITHM, Claim, UNSIGNED},
};
use crate::{Code, Error, Request};

/// The credentials with which requests to an origin are signed.
#[derive(Clone)]
pub struct Signer {
    pub key_id: String,
    pub secret_key: String,
    pub token: Option<String>,
}

impl Signer {
    /// Signs every header of a head that has an absolute URL. The body is left unsigned.
    pub fn sign(&self, mut head: Parts, region: &str, now: SystemTime) -> Result<Parts, Error> {
        let value = |text: &str| {
            HeaderValue::try_from(text).map_err(|_| {
                Code::InternalError.because("the origin's credentials have a control character")
            })
        };
        let time =
            jiff::Timestamp::try_from(now).unwrap_or_default().strftime(TIME_FORMAT).to_string();
        let host = head.uri.authority().map_or("", |host| host.as_str());
        let added = [("host", host), ("x-amz-date", &time), ("x-amz-content-sha256", UNSIGNED)];
        for (name, text) in added
            .into_iter()
            .chain(self.token.as_deref().map(|token| ("x-amz-security-token", token)))
        {
            head.headers.insert(name, value(text)?);
        }
        let mut names: Vec<_> = head.headers.keys().map(|name| name.as_str()).collect();
        names.sort_unstable();
        let signed_headers = &names.join(";");
        let scope = &format!("{}/{region}/s3/aws4_request", &time[..8]);
        let claim = Claim {
            key_id: &self.key_id,
            scope,
            time: &time,
            signed_headers,
            signature: "",
            payload_hash: UNSIGNED,
        };
        let text = format!(
            "{ALGORITHM}\n{time}\n{scope}\n{}",
            claim.hash(&Request::unnamed(head.clone())?, head.uri.path())
        );
        let signature = hex::encode(hmac::sign(&claim.key(&self.secret_key), text.as_bytes()));
        let fields = format!(
            "{ALGORITHM} Credential={}/{scope}, SignedHeaders={signed_headers}, Signature={signature}",
            claim.key_id
        );
        head.headers.insert("authorization", value(&fields)?);
        Ok(head)
    }
}
