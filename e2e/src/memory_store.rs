//! Enough of S3 to be an origin, in memory. Tests put their faults between it and Tidecache.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use md5::{Digest, Md5};

use crate::http_server::{Request, Response};

pub struct MemoryStore {
    pub objects: BTreeMap<String, Vec<u8>>,
    /// Keys are listed in the order of what this gives for them.
    pub order: fn(&str) -> Vec<u8>,
    /// Each upload's parts, by number.
    uploads: BTreeMap<String, BTreeMap<u32, Vec<u8>>>,
    uploads_begun: usize,
}

fn etag(bytes: &[u8]) -> String {
    format!("\"{}\"", hex::encode(Md5::digest(bytes)))
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self {
            objects: BTreeMap::new(),
            order: |key| key.into(),
            uploads: BTreeMap::new(),
            uploads_begun: 0,
        }
    }
}

impl MemoryStore {
    pub fn answer(&mut self, request: &Request) -> Response {
        let key = request.key();
        let md5 = request.header("content-md5");
        if md5.is_some_and(|md5| md5 != BASE64.encode(Md5::digest(&request.body))) {
            return Response::error(400, "BadDigest");
        }
        let wanted = request.header("if-match");
        match self.objects.get(&key) {
            None if wanted.is_some() => return Response::error(404, "NoSuchKey"),
            Some(object)
                if request.header("if-none-match").is_some()
                    || wanted.is_some_and(|wanted| wanted != etag(object)) =>
            {
                return Response::error(412, "PreconditionFailed");
            }
            _ => {}
        }
        if let Some(upload) = request.parameter("uploadId") {
            return self.answer_upload(request, &upload);
        }
        match &*request.method {
            "GET" if key.is_empty() => self.list(request),
            "GET" | "HEAD" => self.read(request),
            "PUT" => {
                self.objects.insert(key, request.body.clone());
                Response::new(200, "").with("etag", etag(&request.body))
            }
            "DELETE" => {
                self.objects.remove(&key);
                Response::new(204, "")
            }
            _ => {
                self.uploads_begun += 1;
                self.uploads.insert(self.uploads_begun.to_string(), BTreeMap::new());
                let id = format!("<UploadId>{}</UploadId>", self.uploads_begun);
                document("InitiateMultipartUploadResult", &id)
            }
        }
    }

    fn answer_upload(&mut self, request: &Request, upload: &str) -> Response {
        let Some(parts) = self.uploads.get_mut(upload) else {
            return Response::error(404, "NoSuchUpload");
        };
        if let Some(number) = request.parameter("partNumber") {
            parts.insert(number.parse().unwrap(), request.body.clone());
            return Response::new(200, "").with("etag", etag(&request.body));
        }
        let object = Vec::from_iter(parts.values().flatten().copied());
        self.uploads.remove(upload);
        if request.method == "DELETE" {
            return Response::new(204, "");
        }
        let fields = format!("<ETag>{}</ETag>", etag(&object));
        self.objects.insert(request.key(), object);
        document("CompleteMultipartUploadResult", &fields)
    }

    fn read(&self, request: &Request) -> Response {
        let Some(object) = self.objects.get(&request.key()) else {
            return Response::error(404, "NoSuchKey");
        };
        let Some(range) = request.header("range") else {
            return Response::new(200, object.clone()).with("etag", etag(object));
        };
        let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
        let start: usize = first.parse().unwrap();
        let end = object.len().min(last.parse::<usize>().unwrap() + 1);
        if start >= end {
            return Response::error(416, "InvalidRange");
        }
        Response::new(206, &object[start..end])
            .with("content-range", format!("bytes {start}-{}/{}", end - 1, object.len()))
            .with("etag", etag(object))
    }

    /// The listing's tokens are opaque: each is a name in hex.
    fn list(&self, request: &Request) -> Response {
        let [prefix, delimiter, start_after, token] =
            ["prefix", "delimiter", "start-after", "continuation-token"]
                .map(|name| request.parameter(name).unwrap_or_default());
        let resumed = String::from_utf8(hex::decode(token).unwrap()).unwrap();
        let after = if resumed.is_empty() { start_after } else { resumed };
        let mut names = BTreeMap::new();
        for (key, object) in self.objects.iter().filter(|(key, _)| key.starts_with(&prefix)) {
            let end = key[prefix.len()..].find(&delimiter).filter(|_| !delimiter.is_empty());
            let name = end.map_or(&**key, |end| &key[..prefix.len() + end + delimiter.len()]);
            if after.is_empty() || (self.order)(name) > (self.order)(&after) {
                names.insert((self.order)(name), (name, end.is_none().then_some(object)));
            }
        }
        let most = request.parameter("max-keys").map_or(1000, |most| most.parse().unwrap());
        let mut fields = format!("<IsTruncated>{}</IsTruncated>", names.len() > most);
        for (count, (name, object)) in (1..=most).zip(names.values()) {
            fields += &match object {
                Some(object) => format!(
                    "<Contents><Key>{name}</Key><Size>{}</Size><ETag>{}</ETag></Contents>",
                    object.len(),
                    etag(object)
                ),
                None => format!("<CommonPrefixes><Prefix>{name}</Prefix></CommonPrefixes>"),
            };
            if count == most && names.len() > most {
                let token = hex::encode(name);
                fields += &format!("<NextContinuationToken>{token}</NextContinuationToken>");
            }
        }
        document("ListBucketResult", &fields)
    }
}

fn document(root: &str, fields: &str) -> Response {
    Response::new(200, format!("<{root}>{fields}</{root}>"))
}
