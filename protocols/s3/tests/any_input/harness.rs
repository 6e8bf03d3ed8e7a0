//! What must hold of the parsers for any input. The fuzz targets share this file.
//!
//! Each check also bounds allocation. The sum of all that is allocated stands in for work.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::{HeaderValue, request::Parts};
use tidecache_s3::{
    Conditions, Digests, Error, Hasher, KeyPair, MAX_HEADERS, Operation, Payload, Request, Span,
    authenticate, escape_path, metadata_of, overrides_of,
    xml::{self, Element},
};

/// The seeds were signed with the second key, on 24 May 2013.
const KEYS: KeyPair =
    KeyPair { key_id: "id", secret_keys: &["the next one", "the fuzzer does not know this"] };
/// The method, path and user metadata of each seed that is signed.
const SIGNED: [&str; 4] = [
    "PUT media/café x-amz-meta-city=Zürich",
    "GET media/url",
    "PUT media/old x-amz-meta-a=b",
    "PUT media/chunks",
];
const SIGNED_DATA: &[u8] = b"123456789";

/// Any request may allocate this much, and [`PER_BYTE`] more for each byte of it.
const BASE_BYTES: u64 = 16 << 10;
/// The costliest input is a URL of one-letter parameters. Each is escaped and sorted four times:
/// for two secret keys, and for two spellings of the path.
const PER_BYTE: u64 = 256;

fn now() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_369_353_600)
}

#[track_caller]
fn in_proportion<T>(input: &[u8], work: impl FnOnce() -> T) -> T {
    let mut outcome = None;
    let allocated = allocation_counter::measure(|| outcome = Some(work()));
    let allowed = BASE_BYTES + PER_BYTE * input.len() as u64;
    assert!(allocated.bytes_total <= allowed, "{allocated:?} for {} bytes", input.len());
    outcome.unwrap()
}

/// The head and the body, as the HTTP server would hand them over.
fn split(input: &[u8]) -> Option<(Parts, &[u8])> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(length) = head.parse(input).ok()? else { return None };
    let start = http::Request::builder().method(head.method?).uri(head.path?);
    let built = head.headers.iter().fold(start, |built, line| built.header(line.name, line.value));
    Some((built.body(()).ok()?.into_parts().0, &input[length..]))
}

/// Bad input is the client's fault, and the answer that says so is well-formed.
fn check_refusal(error: &Error) {
    let status = error.code.status();
    assert!(status.is_client_error() || status == 501, "{error:?}");
    // XML has no way to write a zero byte.
    if !error.message.contains('\0') {
        let document = xml::parse(error.document().as_bytes(), "Error").unwrap();
        assert_eq!(document.field("Message"), Some(&*error.message));
    }
}

/// All that a server reads from a head, where it asks for no credentials. Each check returns
/// whether its input was accepted.
pub fn check_request(input: &[u8]) -> bool {
    let Some((head, _)) = split(input) else { return false };
    in_proportion(input, || read_head(head)).inspect_err(check_refusal).is_ok()
}

fn read_head(head: Parts) -> Result<(), Error> {
    let mut request = Request::new(head)?;
    authenticate(&mut request, None, now())?;
    let operation = Operation::of(&request)?;
    assert!(request.key.len() <= 1024);
    let url = format!("/b/{}", escape_path(&request.key));
    let again = http::Request::get(url).body(()).unwrap().into_parts().0;
    assert_eq!(Request::new(again).unwrap().key, request.key);

    for conditions in [Conditions::of(&request), Conditions::on_copy_source(&request)] {
        conditions.judge("e", now());
    }
    if let Some(span) = Span::of(&request, "e", now()) {
        let range = span.within(10)?;
        assert!(range.start < range.end && range.end <= 10);
    }
    if matches!(operation, Operation::CopyObject | Operation::UploadPartCopy) {
        assert!(!request.copy_source()?.1.is_empty());
    }
    for value in metadata_of(&request)?.into_values() {
        HeaderValue::try_from(value.into_bytes()).expect("what is stored can be returned");
    }
    overrides_of(&request).try_for_each(|given| given.map(drop))?;
    request.number::<u32>("partNumber")?;
    Payload::new(&request, None).map(drop)
}

/// Nothing is accepted but what was signed.
pub fn check_signature(input: &[u8]) -> bool {
    let Some((head, _)) = split(input) else { return false };
    let outcome = in_proportion(input, || {
        let mut request = Request::new(head)?;
        authenticate(&mut request, Some(KEYS), now()).map(|_| request)
    });
    let Ok(request) = outcome.inspect_err(check_refusal) else { return false };
    let mut accepted = format!("{} {}/{}", request.method, request.bucket, request.key);
    for (name, value) in &request.headers {
        if name.as_str().starts_with("x-amz-meta-") {
            accepted +=
                &format!(" {name}={}", String::from_utf8_lossy(value.as_bytes()).trim_ascii());
        }
    }
    assert!(SIGNED.contains(&&*accepted), "{accepted:?} is forged");
    true
}

/// A body gives the same outcome however it is cut, and a signed one gives only the signed data.
pub fn check_chunks(input: &[u8]) -> bool {
    let Some((head, body)) = split(input) else { return false };
    let keys = head.headers.contains_key("authorization").then_some(KEYS);
    let [whole, cut] = [body.len() + 1, body.len() % 7 + 1]
        .map(|step| in_proportion(input, || receive(head.clone(), keys, body, step)));
    assert_eq!(whole.as_ref().ok(), cut.as_ref().ok());
    let Ok((data, digests)) = whole.inspect_err(check_refusal) else { return false };
    assert!(data.len() <= body.len() && (keys.is_none() || data == SIGNED_DATA));
    let mut hasher = Hasher::new(digests.checksum.as_ref().map(|(algorithm, _)| *algorithm));
    hasher.update(&data);
    assert_eq!(hasher.finish(), digests);
    true
}

fn receive(
    head: Parts,
    keys: Option<KeyPair>,
    body: &[u8],
    step: usize,
) -> Result<(Vec<u8>, Digests), Error> {
    let mut request = Request::new(head)?;
    let verifier = authenticate(&mut request, keys, now())?;
    let mut payload = Payload::new(&request, verifier)?;
    let mut data = Vec::new();
    for mut input in body.chunks(step).map(Bytes::copy_from_slice) {
        while !input.is_empty() {
            data.extend_from_slice(&payload.decode(&mut input)?);
        }
    }
    payload.finish().map(|digests| (data, digests))
}

/// A document takes no more memory than a server sets aside for it, and its text survives a rewrite.
pub fn check_xml(input: &[u8]) -> bool {
    let check = |root| {
        let mut outcome = None;
        let allocated = allocation_counter::measure(|| outcome = Some(xml::parse(input, root)));
        let allowed = xml::parsed_bytes(input.len()) as u64;
        assert!(allocated.bytes_max <= allowed, "{allocated:?} is over {allowed}");
        outcome.unwrap().inspect_err(check_refusal).inspect(|root| check_element(root, 1)).is_ok()
    };
    ["Delete", "CompleteMultipartUpload"].into_iter().any(check)
}

fn check_element(element: &Element, depth: usize) {
    assert!(depth <= 3);
    if !element.text.is_empty() && !element.text.contains('\0') {
        let written = xml::document("Root", |xml| _ = xml.text("Key", &element.text));
        let read = xml::parse(written.as_bytes(), "Root").unwrap();
        assert_eq!(read.field("Key"), Some(&*element.text));
    }
    element.children.iter().for_each(|child| check_element(child, depth + 1));
}
