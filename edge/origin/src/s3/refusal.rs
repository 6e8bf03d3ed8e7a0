//! What a store's status and error code mean. Pure.

use http::{HeaderMap, StatusCode};
use tidecache_s3::xml;

use super::answers::header;
use crate::{Code, Error, error::shortened};

const CHECK_SECRET: &str = "check the origin's credentialsSecret";

/// The error in an answer. Only its status and its `Code` element decide what kind it is.
pub fn error_in(status: StatusCode, headers: &HeaderMap, text: &[u8]) -> Error {
    let document = xml::parse(text, "Error").ok();
    let field = |name| document.as_ref().and_then(|document| document.field(name));
    let name = field("Code").map(str::trim);
    let said = [name.unwrap_or(status.as_str()), field("Message").unwrap_or_default()].join(": ");
    let said = format!("the origin answered {}", shortened(said.trim_end_matches([':', ' ', '.'])));
    let mistake = |code, advice: &str| Error::misconfigured(code, format_args!("{said}; {advice}"));
    let wrong_place = || {
        let advice = match header(headers, "x-amz-bucket-region").or(field("Region")) {
            Some(region) => format!("set the origin's region to {}", shortened(region)),
            None => "check the origin's region and endpoint".to_owned(),
        };
        mistake(Code::InvalidRequest, &advice)
    };
    match (name.unwrap_or_default(), status.as_u16()) {
        ("SlowDown", _) | (_, 429) => Error::slow_down(said),
        // The body was damaged or held up on its way, or another write to the key was under way.
        ("BadDigest" | "IncompleteBody" | "RequestTimeout", _)
        | ("ConditionalRequestConflict" | "OperationAborted", _)
        | (_, 408) => Error::not_done(said),
        ("AuthorizationHeaderMalformed" | "IllegalLocationConstraintException", _)
        | (_, 300..=399) => wrong_place(),
        ("NoSuchBucket" | "InvalidBucketName", _) => {
            mistake(Code::NoSuchBucket, "check the origin's url")
        }
        ("ExpiredToken", _) => mistake(Code::ExpiredToken, CHECK_SECRET),
        // With these as its own code, a client would take its own keys to be wrong.
        ("InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken", _) | (_, 401) => {
            mistake(Code::AccessDenied, CHECK_SECRET)
        }
        ("RequestTimeTooSkewed", _) => mistake(Code::AccessDenied, "check the cohort's clock"),
        ("", 404) => Error::refused(Code::NoSuchKey, said),
        (_, 412) => Error::refused(Code::PreconditionFailed, said),
        (_, 416) => Error::refused(Code::InvalidRange, said),
        (_, 501) => Error::refused(Code::NotImplemented, said),
        // A completion can be refused under the status 200.
        (name, 200 | 400..=499)
            if let Some(code) = Code::named(name).filter(|c| c.status().is_client_error()) =>
        {
            Error::refused(code, said)
        }
        (_, 403) => Error::refused(Code::AccessDenied, said),
        (_, 400..=499) => Error::refused(Code::InvalidRequest, said),
        _ => Error::unknown(said),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Kind;

    #[test]
    fn the_status_and_the_code_decide_whether_a_failure_lasts_and_whether_it_had_effect() {
        let cases = [
            (403, "AccessDenied", Kind::Refused, Code::AccessDenied),
            (403, "AllAccessDisabled", Kind::Refused, Code::AccessDenied),
            (400, "ExpiredToken", Kind::Misconfigured, Code::ExpiredToken),
            (301, "PermanentRedirect", Kind::Misconfigured, Code::InvalidRequest),
            (404, "NoSuchBucket", Kind::Misconfigured, Code::NoSuchBucket),
            (404, "NoSuchVersion", Kind::Refused, Code::InvalidRequest),
            (400, "BadDigest", Kind::NotDone, Code::ServiceUnavailable),
            (503, "SlowDown", Kind::NotDone, Code::SlowDown),
            (503, "", Kind::Unknown, Code::ServiceUnavailable),
            (500, "NoSuchKey", Kind::Unknown, Code::ServiceUnavailable),
            (200, "InternalError", Kind::Unknown, Code::ServiceUnavailable),
            (200, "InvalidPart", Kind::Refused, Code::InvalidPart),
        ];
        for (status, name, kind, code) in cases {
            let text = format!("<Error><Code>{name}</Code><Message>SlowDown</Message></Error>");
            let status = StatusCode::from_u16(status).unwrap();
            let error = error_in(status, &HeaderMap::new(), text.as_bytes());
            assert_eq!((error.kind, error.code), (kind, code), "{status} {name}");
        }
    }
}
