//! Whole requests. The signatures are the worked examples of Amazon S3's API reference.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_s3::{Code, KeyPair, Operation, Payload, Request, authenticate};

const KEYS: KeyPair = KeyPair {
    key_id: "AKIAIOSFODNN7EXAMPLE",
    secret_keys: &["the next one", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"],
};
/// 2013-05-24.
const SIGNED_AT: u64 = 1_369_353_600;
const CREDENTIAL: &str =
    "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request";

/// From a request line without its version, and headers.
fn request(head: &str) -> Result<Request, Code> {
    let mut lines = head.lines().map(str::trim);
    let (method, uri) = lines.next().unwrap().split_once(' ').unwrap();
    let start = http::Request::builder().method(method).uri(uri);
    let built =
        lines.filter_map(|line| line.split_once(": ")).fold(start, |b, (n, v)| b.header(n, v));
    Request::new(built.body(()).unwrap().into_parts().0).map_err(|error| error.code)
}

/// The data of a request whose body comes in slices of `step` bytes.
fn receive(
    head: &str,
    body: &[u8],
    step: usize,
    keys: Option<KeyPair>,
    delay: u64,
) -> Result<Vec<u8>, Code> {
    let mut request = request(head)?;
    let mut run = || {
        let verifier =
            authenticate(&mut request, keys, UNIX_EPOCH + Duration::from_secs(SIGNED_AT + delay))?;
        let mut payload = Payload::new(&request, verifier)?;
        let mut data = Vec::new();
        for mut input in body.chunks(step).map(Bytes::copy_from_slice) {
            while !input.is_empty() {
                data.extend(payload.decode(&mut input)?);
            }
        }
        payload.finish().map(|_| data)
    };
    run().map_err(|error| error.code)
}

#[test]
fn a_signed_request_is_accepted_only_as_it_was_signed() {
    let head = format!(
        "GET /test.txt
        host: examplebucket.s3.amazonaws.com
        range: bytes=0-9
        x-amz-content-sha256: e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855
        x-amz-date: 20130524T000000Z
        authorization: {CREDENTIAL},SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
    );
    let send = |head: &str, delay| receive(head, b"", 1, Some(KEYS), delay).err();
    assert_eq!([send(&head, 900), send(&head, 901)], [None, Some(Code::RequestTimeTooSkewed)]);
    let many_names: String = (0..256).map(|number| format!(";h{number}")).collect();
    for (from, to, code) in [
        ("0-9", "0-8", Code::SignatureDoesNotMatch),
        ("test.txt", "test.txt?versionId=null", Code::SignatureDoesNotMatch),
        ("AKIA", "BKIA", Code::InvalidAccessKeyId),
        ("range: ", "x-amz-meta-a: b\nrange: ", Code::AccessDenied),
        ("authorization", "other", Code::AccessDenied),
        ("AWS4-HMAC-SHA256", "AWS", Code::InvalidRequest),
        ("/s3/", "/sqs/", Code::AuthorizationHeaderMalformed),
        ("host;range", "host;range;Range", Code::AuthorizationHeaderMalformed),
        ("host;range", &format!("host;range{many_names}"), Code::AuthorizationHeaderMalformed),
        ("us-east-1", &"r".repeat(256), Code::AuthorizationHeaderMalformed),
        ("test.txt", &format!("test.txt?{}", "a&".repeat(257)), Code::InvalidURI),
    ] {
        assert_eq!(send(&head.replace(from, to), 0), Some(code), "{to}");
    }
    assert_eq!(receive(&head, b"x", 1, Some(KEYS), 0), Err(Code::XAmzContentSHA256Mismatch));
}

#[test]
fn a_presigned_url_expires_with_or_without_keys() {
    let head = "GET /test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=AKIAIOSFODNN7EXAMPLE%2F20130524%2Fus-east-1%2Fs3%2Faws4_request&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404
        host: examplebucket.s3.amazonaws.com";
    for keys in [Some(KEYS), None] {
        let send = |head: &str, delay| receive(head, b"", 1, keys, delay).err();
        assert_eq!([send(head, 86_400), send(head, 86_401)], [None, Some(Code::AccessDenied)]);
        assert_eq!(
            send(&head.replace("86400", "604801"), 0),
            Some(Code::AuthorizationQueryParametersError)
        );
    }
}

fn signed_chunks() -> (String, String) {
    let head = format!(
        "PUT /examplebucket/chunkObject.txt
        host: s3.amazonaws.com
        content-encoding: aws-chunked
        x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER
        x-amz-date: 20130524T000000Z
        x-amz-decoded-content-length: 66560
        x-amz-storage-class: REDUCED_REDUNDANCY
        x-amz-trailer: x-amz-checksum-crc32c
        authorization: {CREDENTIAL},SignedHeaders=content-encoding;host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class;x-amz-trailer,Signature=106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"
    );
    let lines = [
        "10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        &"a".repeat(65_536),
        "400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        &"a".repeat(1024),
        "0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
        "x-amz-checksum-crc32c:sOO8/Q==",
        "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
    ];
    (head, lines.join("\r\n"))
}

#[test]
fn signed_chunks_and_their_trailer_are_checked_however_they_arrive() {
    let (head, body) = signed_chunks();
    for step in [1, 7, 100_000] {
        assert_eq!(receive(&head, body.as_bytes(), step, Some(KEYS), 0), Ok(vec![b'a'; 66_560]));
    }
    let send = |body: String, keys| receive(&head, body.as_bytes(), 999, keys, 0).err();
    for (from, to) in [("aaaa", "aaab"), ("sOO8", "sOO9"), ("=2ca2", "=2ca3")] {
        assert_eq!(send(body.replacen(from, to, 1), Some(KEYS)), Some(Code::SignatureDoesNotMatch));
    }
    assert_eq!(send(body.replacen("aaaa", "aaab", 1), None), Some(Code::BadDigest));
}

#[test]
fn a_damaged_chunked_body_never_gives_other_data() {
    let head = "PUT /b/k
        x-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER
        x-amz-decoded-content-length: 9
        x-amz-trailer: x-amz-checksum-crc32";
    let body = b"4\r\n1234\r\n5\r\n56789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n";
    assert_eq!(receive(head, body, 3, None, 0).unwrap(), b"123456789");
    for end in 0..body.len() - 4 {
        assert_eq!(receive(head, &body[..end], 3, None, 0).unwrap_err().status(), 400, "{end}");
    }
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..5000 {
        let mut body = body.to_vec();
        let at = random.random_range(0..body.len());
        body.splice(
            at..at + random.random_range(0..2),
            vec![random.random(); random.random_range(0..3)],
        );
        let received = receive(head, &body, 5, None, 0).map_err(Code::status);
        assert!(received == Ok(b"123456789".into()) || received.is_err_and(|status| status == 400));
    }
}

#[test]
fn what_is_not_implemented_is_never_taken_for_something_that_is() {
    let route = |head: &str| Operation::of(&request(head)?).map_err(|error| error.code);
    assert_eq!(route("PUT /b/k?x-id=PutObject\nx-amz-acl: private"), Ok(Operation::PutObject));
    for head in [
        "PUT /b/k?tagging",
        "PUT /b/k?partNumber=1",
        "DELETE /b/k?tagging",
        "GET /b?policy",
        "DELETE /b",
        "POST /b/k?select",
        "PATCH /b/k",
        "PUT /b/k\nx-amz-server-side-encryption: AES256",
        "PUT /b/k\nx-amz-object-lock-mode: COMPLIANCE",
        "PUT /b/k\nx-amz-acl: public-read",
        "PUT /b/k\nx-amz-checksum-xxhash64: AAAAAAAAAAA=",
    ] {
        assert_eq!(route(head), Err(Code::NotImplemented), "{head}");
    }
    assert_eq!(route("GET /b/%FF"), Err(Code::InvalidURI));
    assert_eq!(route(&format!("GET /b/{}", "k".repeat(1025))), Err(Code::KeyTooLongError));
}
