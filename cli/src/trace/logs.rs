//! The access logs of nginx and Apache, in their common and combined forms, and those of S3.

use anyhow::{Context, ensure};
use k8s_openapi::jiff::fmt::strtime;

use super::{Op, Request};

/// What comes before the time in brackets, that time, and the fields after it without their quotes.
type Line<'a> = (&'a [u8], u64, Vec<&'a [u8]>);

fn split(line: &[u8]) -> Option<Line<'_>> {
    let open = memchr::memmem::find(line, b" [")?;
    let (time, mut rest) = split_at_text(&line[open + 2..], b"] ")?;
    let time = strtime::parse("%d/%b/%Y:%H:%M:%S %z", time).ok()?.to_timestamp().ok()?;
    let mut fields = Vec::new();
    while !rest.is_empty() {
        let (field, after) = match rest.strip_prefix(b"\"") {
            Some(quoted) => split_at_text(quoted, b"\" ").unwrap_or((quoted, b"")),
            None => split_at_text(rest, b" ").unwrap_or((rest, b"")),
        };
        fields.push(field);
        rest = after;
    }
    Some((&line[..open], time.as_millisecond().try_into().ok()?, fields))
}

fn split_at_text<'a>(bytes: &'a [u8], text: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    memchr::memmem::find(bytes, text).map(|at| (&bytes[..at], &bytes[at + text.len()..]))
}

/// `None` for the `-` that stands for nothing.
fn number(field: &[u8]) -> Option<u64> {
    str::from_utf8(field).ok()?.parse().ok()
}

/// A `GET` is a read, and a `PUT` or `DELETE` makes what was cached out of date. Requests that
/// failed are left out. Only an answer of 200 shows the size of the whole.
pub fn parse_web(line: &[u8]) -> anyhow::Result<Option<Request>> {
    const WRONG: &str = "it is not a line of a web server's log, as those before are";
    let (_, at_ms, fields) = split(line).context(WRONG)?;
    let [request, status, bytes, ..] = fields[..] else { anyhow::bail!(WRONG) };
    let status = number(status).filter(|status| (0..1000).contains(status)).context(WRONG)?;
    let mut words = request.split(|&byte| byte == b' ');
    let (op, target) = match (words.next(), words.next()) {
        _ if !(200..400).contains(&status) => return Ok(None),
        (Some(b"GET"), Some(target)) => (Op::Read, target),
        (Some(b"PUT" | b"DELETE"), Some(target)) => (Op::Delete, target),
        _ => return Ok(None),
    };
    let value_bytes = number(bytes).filter(|&bytes| op == Op::Read && status == 200 && bytes > 0);
    Ok(Some(Request { at_ms: Some(at_ms), value_bytes, ..Request::new(op, target) }))
}

#[derive(Default)]
pub struct S3Log {
    /// The objects of any other bucket have its name before their keys.
    first_bucket: Option<Vec<u8>>,
}

impl S3Log {
    pub fn parse(&mut self, line: &[u8]) -> anyhow::Result<Option<Request>> {
        const WRONG: &str = "it is not a line of an S3 access log, as those before are";
        let (before, at_ms, fields) = split(line).context(WRONG)?;
        let [_address, _requester, _id, operation, key, _uri, status, _error, _sent, size, ..] =
            fields[..]
        else {
            anyhow::bail!(WRONG)
        };
        ensure!(operation.first().is_some_and(u8::is_ascii_uppercase), WRONG);
        ensure!(operation.contains(&b'.'), WRONG);
        let op = match operation {
            _ if key == b"-" || number(status).is_some_and(|status| status >= 400) => {
                return Ok(None);
            }
            b"REST.GET.OBJECT" | b"WEBSITE.GET.OBJECT" => Op::Read,
            b"REST.PUT.OBJECT" | b"REST.POST.OBJECT" | b"REST.COPY.OBJECT"
            | b"REST.POST.UPLOAD" => Op::Write,
            b"REST.DELETE.OBJECT" | b"BATCH.DELETE.OBJECT" | b"S3.EXPIRE.OBJECT" => Op::Delete,
            _ => return Ok(None),
        };
        let bucket = before.rsplit(|&byte| byte == b' ').next().unwrap_or_default();
        let is_first = self.first_bucket.get_or_insert_with(|| bucket.into()) == bucket;
        let key = if is_first { key.into() } else { [bucket, b":", key].concat() };
        let value_bytes = number(size).filter(|&bytes| bytes > 0);
        Ok(Some(Request { at_ms: Some(at_ms), value_bytes, ..Request::new(op, key) }))
    }
}
