//! Signature Version 4, in a header or a presigned URL, and along the chunks of a body.

use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::{
    digest::{self, SHA256},
    hmac,
};
use http::{HeaderValue, request::Parts};

use crate::{Code, Error, Request, escape_parameter, escape_path, request::unescape};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
pub const MAX_SKEW_SECONDS: i64 = 15 * 60;
pub const MAX_EXPIRY_SECONDS: i64 = 7 * 24 * 3600;

/// The credentials that a request must be signed with.
#[derive(Clone, Copy)]
pub struct KeyPair<'a> {
    pub key_id: &'a str,
    /// Any of them will do.
    pub secret_keys: &'a [&'a str],
}

impl KeyPair<'_> {
    /// What `verify` gives for the first secret key that it accepts.
    pub(crate) fn check<T>(
        self,
        key_id: &str,
        verify: impl Fn(&str) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let unknown =
            || Code::InvalidAccessKeyId.because("the access key id is not this cluster's");
        let secrets = self.secret_keys.iter().filter(|_| key_id == self.key_id);
        let mut outcome = None;
        for secret in secrets {
            if outcome.insert(verify(secret)).is_ok() {
                break;
            }
        }
        outcome.unwrap_or_else(|| Err(unknown()))
    }
}

pub fn wrong_signature(_: aws_lc_rs::error::Unspecified) -> Error {
    Code::SignatureDoesNotMatch.because("the signature is wrong; check the secret key")
}

/// What a request says of its signature.
struct Claim<'a> {
    key_id: &'a str,
    /// `DATE/REGION/s3/aws4_request`. Any region will do.
    scope: &'a str,
    time: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
    payload_hash: &'a str,
}

/// Checks a request's signature. With no `keys` any will do, or none, but a URL still expires.
pub fn authenticate(
    request: &mut Request,
    keys: Option<KeyPair>,
    now: SystemTime,
) -> Result<Option<ChunkVerifier>, Error> {
    let now = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64;
    check_expiry(request, now)?;
    if let Some(keys) = keys.filter(|_| request.parameter("Signature").is_some()) {
        request.hoist_parameters()?;
        return crate::signature_v2::verify(request, keys, now).map(|()| None);
    }
    let verifier = keys.map(|keys| {
        let claim = Claim::of(request, now)?;
        keys.check(claim.key_id, |secret| verify(request, &claim, secret))
    });
    let verifier = verifier.transpose()?;
    request.hoist_parameters().map(|()| verifier)
}

fn seconds(time: &str) -> Option<i64> {
    let time = jiff::civil::DateTime::strptime(TIME_FORMAT, time).ok()?;
    jiff::tz::Offset::UTC.to_timestamp(time).ok().map(jiff::Timestamp::as_second)
}

fn check_expiry(request: &Request, now: i64) -> Result<(), Error> {
    let (from, until) = if request.parameter("X-Amz-Signature").is_some() {
        let from = request.parameter("X-Amz-Date").and_then(seconds);
        let lasts = request.parameter("X-Amz-Expires").and_then(|text| text.parse().ok());
        let lasts = lasts.filter(|lasts| (0..=MAX_EXPIRY_SECONDS).contains(lasts));
        from.zip(lasts).map(|(from, lasts)| (from, from + lasts)).ok_or_else(|| {
            Code::AuthorizationQueryParametersError.because(format_args!(
                "a presigned URL needs X-Amz-Date, and X-Amz-Expires of at most {MAX_EXPIRY_SECONDS} seconds"
            ))
        })?
    } else {
        (0, request.parameter("Expires").and_then(|text| text.parse().ok()).unwrap_or(i64::MAX))
    };
    match now {
        _ if now > until => Err(Code::AccessDenied.because("the URL has expired")),
        _ if now < from - MAX_SKEW_SECONDS => {
            Err(Code::AccessDenied.because("the URL is not valid yet"))
        }
        _ => Ok(()),
    }
}

impl<'a> Claim<'a> {
    fn of(request: &'a Request, now: i64) -> Result<Self, Error> {
        let header = request.header("authorization");
        if let Some(fields) = header.and_then(|header| header.strip_prefix(ALGORITHM)) {
            let claim = Self::in_header(request, fields).ok_or_else(|| {
                Code::AuthorizationHeaderMalformed.because(
                    "a signed request needs Credential, SignedHeaders, Signature, x-amz-date and x-amz-content-sha256",
                )
            })?;
            let is_recent =
                seconds(claim.time).is_some_and(|at| (now - at).abs() <= MAX_SKEW_SECONDS);
            let skewed = || {
                Code::RequestTimeTooSkewed
                    .because("x-amz-date is over 15 minutes from the server's time")
            };
            is_recent.then_some(claim).ok_or_else(skewed)
        } else if request.parameter("X-Amz-Algorithm") == Some(ALGORITHM) {
            Self::in_query(request).ok_or_else(|| {
                Code::AuthorizationQueryParametersError
                    .because("a presigned URL needs X-Amz-Credential, X-Amz-SignedHeaders and X-Amz-Signature")
            })
        } else if header.is_some() {
            Err(Code::InvalidRequest.because(format_args!(
                "the Authorization header must have an {ALGORITHM} signature"
            )))
        } else {
            Err(Code::AccessDenied.because("the request is not signed"))
        }
    }

    fn in_header(request: &'a Request, fields: &'a str) -> Option<Self> {
        let field = |name| fields.split(',').find_map(|field| field.trim().strip_prefix(name));
        let (key_id, scope) = split_credential(field("Credential=")?)?;
        Some(Self {
            key_id,
            scope,
            time: request.header("x-amz-date")?,
            signed_headers: field("SignedHeaders=")?,
            signature: field("Signature=")?,
            payload_hash: request.header("x-amz-content-sha256")?,
        })
    }

    fn in_query(request: &'a Request) -> Option<Self> {
        let (key_id, scope) = split_credential(request.parameter("X-Amz-Credential")?)?;
        Some(Self {
            key_id,
            scope,
            time: request.parameter("X-Amz-Date")?,
            signed_headers: request.parameter("X-Amz-SignedHeaders")?,
            signature: request.parameter("X-Amz-Signature")?,
            payload_hash: UNSIGNED,
        })
    }

    fn key(&self, secret_key: &str) -> hmac::Key {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{secret_key}").as_bytes());
        self.scope.split('/').fold(secret, |key, part| {
            hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
        })
    }

    /// Of the canonical request.
    fn hash(&self, request: &Request, path: &str) -> String {
        let signed = request.query.iter().filter(|(name, _)| name != "X-Amz-Signature");
        let mut query: Vec<_> =
            signed.map(|(name, value)| [name, value].map(|text| escape_parameter(text))).collect();
        query.sort();
        let query: Vec<_> = query.iter().map(|pair| pair.join("=")).collect();
        let mut text = format!("{}\n{path}\n{}\n", request.method, query.join("&")).into_bytes();
        for name in self.signed_headers.split(';') {
            let values = request.headers.get_all(name).iter().map(|value| {
                let words =
                    value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                words.collect::<Vec<_>>().join(&b' ')
            });
            text.extend(
                [name.as_bytes(), b":", &values.collect::<Vec<_>>().join(&b','), b"\n"].concat(),
            );
        }
        text.extend(format!("\n{}\n{}", self.signed_headers, self.payload_hash).bytes());
        hex::encode(digest::digest(&SHA256, &text))
    }
}

fn split_credential(credential: &str) -> Option<(&str, &str)> {
    let (slash, _) = credential
        .rmatch_indices('/')
        .nth(3)
        .filter(|_| credential.ends_with("/s3/aws4_request"))?;
    Some((&credential[..slash], &credential[slash + 1..]))
}

fn verify(request: &Request, claim: &Claim, secret_key: &str) -> Result<ChunkVerifier, Error> {
    if claim.scope.get(..8) != claim.time.get(..8) {
        return Err(Code::AuthorizationHeaderMalformed
            .because("the credential's date is not the request's"));
    }
    let names =
        request.headers.keys().map(|name| name.as_str()).filter(|name| name.starts_with("x-amz-"));
    let is_signed = |name: &&str| claim.signed_headers.split(';').any(|signed| signed == *name);
    // The payload's hash is signed in its own right.
    let mut unsigned =
        names.chain(["host"]).filter(|name| !is_signed(name) && *name != "x-amz-content-sha256");
    if let Some(name) = unsigned.next() {
        return Err(Code::AccessDenied.because(format_args!("the header {name} is not signed")));
    }
    let mut verifier = ChunkVerifier {
        key: claim.key(secret_key),
        context: format!("{}\n{}", claim.time, claim.scope),
        previous: String::new(),
    };
    let mut check = |path: &str| verifier.check("", &claim.hash(request, path), claim.signature);
    // A client signs the path as it sends it, which a proxy may then escape in another way.
    check(request.uri.path()).or_else(|_| check(&escape_path(&unescape(request.uri.path())?)))?;
    Ok(verifier)
}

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
        let (signed_headers, scope) =
            (&names.join(";"), &format!("{}/{region}/s3/aws4_request", &time[..8]));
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

/// Checks the signatures in a body, each of which covers the one before.
pub struct ChunkVerifier {
    key: hmac::Key,
    context: String,
    previous: String,
}

impl ChunkVerifier {
    /// In constant time.
    fn check(&mut self, kind: &str, subject: &str, signature: &str) -> Result<(), Error> {
        let text = format!("{ALGORITHM}{kind}\n{}\n{subject}", self.context);
        hmac::verify(&self.key, text.as_bytes(), &hex::decode(signature).unwrap_or_default())
            .map_err(wrong_signature)?;
        self.previous = signature.to_owned();
        Ok(())
    }

    pub(crate) fn check_chunk(
        &mut self,
        hash: digest::Digest,
        signature: &str,
    ) -> Result<(), Error> {
        let [nothing, hash] = [digest::digest(&SHA256, b""), hash].map(hex::encode);
        self.check("-PAYLOAD", &format!("{}\n{nothing}\n{hash}", self.previous), signature)
    }

    pub(crate) fn check_trailer(&mut self, trailer: &str, signature: &str) -> Result<(), Error> {
        let hash = hex::encode(digest::digest(&SHA256, trailer.as_bytes()));
        self.check("-TRAILER", &format!("{}\n{hash}", self.previous), signature)
    }
}
