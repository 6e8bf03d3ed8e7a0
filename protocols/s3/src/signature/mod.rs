//! Checking a request's signature, of either version, and signing requests to an origin.

mod signer;
mod v2;
mod v4;

use std::time::{SystemTime, UNIX_EPOCH};

pub use self::{signer::Signer, v4::ChunkVerifier};
use crate::{Code, Error, Request};

const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";
const MAX_SKEW_SECONDS: i64 = 15 * 60;
const MAX_EXPIRY_SECONDS: i64 = 7 * 24 * 3600;

/// The credentials that a request must be signed with.
#[derive(Clone, Copy)]
pub struct KeyPair<'a> {
    pub key_id: &'a str,
    /// Any of them will do.
    pub secret_keys: &'a [&'a str],
}

impl KeyPair<'_> {
    /// What `verify` gives for the first secret key that it accepts.
    fn check<T>(self, key_id: &str, verify: impl Fn(&str) -> Result<T, Error>) -> Result<T, Error> {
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

fn wrong_signature(_: aws_lc_rs::error::Unspecified) -> Error {
    Code::SignatureDoesNotMatch.because("the signature is wrong; check the secret key")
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
        return v2::verify(request, keys, now).map(|()| None);
    }
    let verifier = keys.map(|keys| v4::verify(request, keys, now)).transpose()?;
    request.hoist_parameters().map(|()| verifier)
}

fn seconds(time: &str) -> Option<i64> {
    // The parser skips any amount of padding, which each chunk's signature would then cover.
    let time = Some(time).filter(|time| time.len() <= "20130524T000000Z".len())?;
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
