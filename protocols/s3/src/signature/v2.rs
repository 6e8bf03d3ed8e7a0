//! Signature Version 2 in a presigned URL, which is what boto3 and the AWS CLI 1 make by default.

use std::collections::BTreeSet;

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};

use super::{KeyPair, MAX_EXPIRY_SECONDS, MAX_SKEW_SECONDS, wrong_signature};
use crate::{Code, Error, Request};

/// The parameters that a signature covers, of those that any operation takes, beside `response-*`.
const SUBRESOURCES: [&str; 7] =
    ["delete", "location", "partNumber", "uploadId", "uploads", "versionId", "versions"];

/// The headers that came as parameters must have been hoisted.
pub fn verify(request: &Request, keys: KeyPair, now: i64) -> Result<(), Error> {
    let [key_id, expires, signature] = ["AWSAccessKeyId", "Expires", "Signature"]
        .map(|name| request.parameter(name).unwrap_or_default());
    let in_force = now..=now + MAX_EXPIRY_SECONDS + MAX_SKEW_SECONDS;
    if !expires.parse().is_ok_and(|time| in_force.contains(&time)) {
        return Err(Code::AccessDenied.because("the URL has expired, or lasts over 7 days"));
    }
    let [md5, kind] =
        ["content-md5", "content-type"].map(|name| request.header(name).unwrap_or_default());
    let mut text = format!("{}\n{md5}\n{kind}\n{expires}\n", request.method).into_bytes();
    let names: BTreeSet<_> = request.headers.keys().map(|name| name.as_str()).collect();
    for name in names.into_iter().filter(|name| name.starts_with("x-amz-")) {
        let values =
            request.headers.get_all(name).iter().map(|value| value.as_bytes().trim_ascii());
        text.extend([name.as_bytes(), b":", &Vec::from_iter(values).join(&b','), b"\n"].concat());
    }
    text.extend(resource(request).bytes());
    keys.check(key_id, |secret| {
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
        hmac::verify(&key, &text, &BASE64.decode(signature).unwrap_or_default())
            .map_err(wrong_signature)
    })
}

fn resource(request: &Request) -> String {
    let is_signed = |name: &str| SUBRESOURCES.contains(&name) || name.starts_with("response-");
    let mut signed: Vec<_> = request.query.iter().filter(|(name, _)| is_signed(name)).collect();
    signed.sort_by_key(|(name, _)| name);
    let mut text = request.uri.path().to_owned();
    if request.is_hosted {
        text.insert_str(0, &format!("/{}", request.bucket));
    }
    if request.key.is_empty() && !text.ends_with('/') {
        text.push('/');
    }
    for (n, (name, value)) in signed.into_iter().enumerate() {
        text.extend([if n == 0 { "?" } else { "&" }, name]);
        text.extend(["=", value].into_iter().filter(|_| !value.is_empty()));
    }
    text
}
