//! The headers that are stored with an object and returned with it.

use std::collections::BTreeMap;

use http::{HeaderName, HeaderValue};

use crate::{Code, Error, Request};

pub(crate) const USER_PREFIX: &str = "x-amz-meta-";
const STANDARD: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
const MAX_USER_BYTES: usize = 2048;
const MAX_BYTES: usize = 8192;

/// Whether a header, in lower case, is kept with its object.
pub fn is_stored(name: &str) -> bool {
    STANDARD.contains(&name) || name.starts_with(USER_PREFIX)
}

pub fn metadata_of(request: &Request) -> Result<BTreeMap<String, String>, Error> {
    let mut metadata = BTreeMap::new();
    for name in request.headers.keys().filter(|name| is_stored(name.as_str())) {
        let values: Vec<_> =
            request.headers.get_all(name).iter().map(HeaderValue::as_bytes).collect();
        let invalid = |_| Code::InvalidArgument.because(format_args!("{name} is not UTF-8"));
        let mut value = String::from_utf8(values.join(&b',')).map_err(invalid)?;
        if name == "content-encoding" {
            let codings: Vec<_> =
                value.split(',').filter(|coding| coding.trim() != "aws-chunked").collect();
            value = codings.join(",").trim().to_owned();
        }
        if !value.is_empty() || name.as_str().starts_with(USER_PREFIX) {
            metadata.insert(name.as_str().to_owned(), value);
        }
    }
    check_metadata(&metadata).map(|()| metadata)
}

/// Checks that each is a header that is stored, and that together they are within the limits.
pub fn check_metadata(metadata: &BTreeMap<String, String>) -> Result<(), Error> {
    let mut user_bytes = 0;
    let mut bytes = 0;
    for (name, value) in metadata {
        if !is_stored(name) || HeaderName::from_lowercase(name.as_bytes()).is_err() {
            let known = STANDARD.join(", ");
            return Err(Code::InvalidArgument
                .because(format_args!("{name:?} is not {known} or {USER_PREFIX}* in lower case")));
        }
        header_value(name, value)?;
        user_bytes += name.strip_prefix(USER_PREFIX).map_or(0, |rest| rest.len() + value.len());
        bytes += name.len() + value.len();
    }
    if user_bytes > MAX_USER_BYTES || bytes > MAX_BYTES {
        return Err(Code::MetadataTooLarge.because(format_args!(
            "the limits are {MAX_USER_BYTES} bytes of user metadata and {MAX_BYTES} bytes of stored headers"
        )));
    }
    Ok(())
}

fn header_value(name: &str, value: &str) -> Result<HeaderValue, Error> {
    HeaderValue::from_bytes(value.as_bytes())
        .map_err(|_| Code::InvalidArgument.because(format_args!("{name} has a control character")))
}

fn overridden(parameter: &str) -> Option<&'static str> {
    STANDARD.into_iter().find(|&name| Some(name) == parameter.strip_prefix("response-"))
}

pub(crate) fn is_override(parameter: &str) -> bool {
    overridden(parameter).is_some()
}

/// The headers that `response-*` parameters set.
pub fn overrides_of(
    request: &Request,
) -> impl Iterator<Item = Result<(HeaderName, HeaderValue), Error>> {
    request.query.iter().filter_map(|(parameter, value)| {
        let name = HeaderName::from_static(overridden(parameter)?);
        Some(header_value(parameter, value).map(|value| (name, value)))
    })
}
