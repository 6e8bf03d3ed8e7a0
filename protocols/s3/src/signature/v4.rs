//! Signature Version 4, in a header or a presigned URL, and along the chunks of a body.

use std::collections::BTreeSet;

use aws_lc_rs::{
    digest::{self, SHA256},
    hmac,
};

use super::{KeyPair, MAX_SKEW_SECONDS, seconds, wrong_signature};
use crate::{Code, Error, MAX_HEADERS, Request, escape_parameter, escape_path, request::unescape};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
/// The signature of each chunk of a body covers the scope, so a long one would multiply the work.
const MAX_SCOPE_BYTES: usize = 256;

pub fn verify(request: &Request, keys: KeyPair, now: i64) -> Result<ChunkVerifier, Error> {
    let claim = Claim::of(request)?;
    let signed_headers = claim.signed_headers.to_ascii_lowercase();
    let signed =
        check_sizes(claim.scope, &signed_headers).map_err(|reason| {
            match is_in_header(request) {
                true => Code::AuthorizationHeaderMalformed.because(reason),
                false => Code::AuthorizationQueryParametersError.because(reason),
            }
        })?;
    let is_recent = || seconds(claim.time).is_some_and(|at| (now - at).abs() <= MAX_SKEW_SECONDS);
    if is_in_header(request) && !is_recent() {
        return Err(Code::RequestTimeTooSkewed
            .because("x-amz-date is over 15 minutes from the server's time"));
    }
    keys.check(claim.key_id, |secret| verify_with(request, &claim, &signed, secret))
}

/// Whether the signature is in the `Authorization` header, and not in the URL.
fn is_in_header(request: &Request) -> bool {
    request.header("authorization").is_some_and(|header| header.starts_with(ALGORITHM))
}

/// Refuses a claim whose check would outgrow its request, and returns the signed headers' names.
///
/// The text to sign has a header's value once for each time that it is named. A value of 30 KB
/// that was named 15,000 times would make 450 MB of a 60 KB request.
fn check_sizes<'a>(scope: &str, signed_headers: &'a str) -> Result<BTreeSet<&'a str>, String> {
    if scope.len() > MAX_SCOPE_BYTES {
        return Err(format!("the credential's scope has a limit of {MAX_SCOPE_BYTES} bytes"));
    }
    let mut names = BTreeSet::new();
    for name in signed_headers.split(';') {
        if !names.insert(name) {
            return Err(format!("SignedHeaders names {name:?} more than once"));
        }
        if names.len() > MAX_HEADERS {
            return Err(format!("SignedHeaders has a limit of {MAX_HEADERS} names"));
        }
    }
    Ok(names)
}

/// What a request says of its signature.
pub struct Claim<'a> {
    pub key_id: &'a str,
    /// `DATE/REGION/s3/aws4_request`. Any region will do.
    pub scope: &'a str,
    pub time: &'a str,
    pub signed_headers: &'a str,
    pub signature: &'a str,
    pub payload_hash: &'a str,
}

impl<'a> Claim<'a> {
    fn of(request: &'a Request) -> Result<Self, Error> {
        let header = request.header("authorization");
        if let Some(fields) = header.and_then(|header| header.strip_prefix(ALGORITHM)) {
            Self::in_header(request, fields).ok_or_else(|| {
                Code::AuthorizationHeaderMalformed.because(
                    "a signed request needs Credential, SignedHeaders, Signature, x-amz-date and x-amz-content-sha256",
                )
            })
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

    pub fn key(&self, secret_key: &str) -> hmac::Key {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{secret_key}").as_bytes());
        self.scope.split('/').fold(secret, |key, part| {
            hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
        })
    }

    /// The hash of the canonical request.
    pub fn hash(&self, request: &Request, path: &str) -> String {
        let signed = request.query.iter().filter(|(name, _)| name != "X-Amz-Signature");
        let mut query: Vec<_> =
            signed.map(|(name, value)| [name, value].map(|text| escape_parameter(text))).collect();
        query.sort();
        let query: Vec<_> = query.iter().map(|pair| pair.join("=")).collect();
        let mut text = format!("{}\n{path}\n{}\n", request.method, query.join("&")).into_bytes();
        for name in self.signed_headers.split(';') {
            text.extend_from_slice(name.as_bytes());
            text.push(b':');
            for (place, value) in request.headers.get_all(name).iter().enumerate() {
                text.extend((place > 0).then_some(b','));
                push_words(&mut text, value.as_bytes());
            }
            text.push(b'\n');
        }
        text.extend(format!("\n{}\n{}", self.signed_headers, self.payload_hash).bytes());
        hex::encode(digest::digest(&SHA256, &text))
    }
}

/// Appends a header's value with one space between its words, and none around them.
fn push_words(text: &mut Vec<u8>, value: &[u8]) {
    let words = value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    for (place, word) in words.enumerate() {
        text.extend((place > 0).then_some(b' '));
        text.extend_from_slice(word);
    }
}

fn split_credential(credential: &str) -> Option<(&str, &str)> {
    let (slash, _) = credential
        .rmatch_indices('/')
        .nth(3)
        .filter(|_| credential.ends_with("/s3/aws4_request"))?;
    Some((&credential[..slash], &credential[slash + 1..]))
}

fn verify_with(
    request: &Request,
    claim: &Claim,
    signed: &BTreeSet<&str>,
    secret_key: &str,
) -> Result<ChunkVerifier, Error> {
    if claim.scope.get(..8) != claim.time.get(..8) {
        return Err(Code::AuthorizationHeaderMalformed
            .because("the credential's date is not the request's"));
    }
    let names =
        request.headers.keys().map(|name| name.as_str()).filter(|name| name.starts_with("x-amz-"));
    // The payload's hash is signed in its own right.
    let mut unsigned = names
        .chain(["host"])
        .filter(|name| !signed.contains(name) && *name != "x-amz-content-sha256");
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

/// Checks the signatures in a body, each of which covers the one before.
pub struct ChunkVerifier {
    key: hmac::Key,
    context: String,
    previous: String,
}

impl ChunkVerifier {
    /// Checks a signature in constant time.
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
