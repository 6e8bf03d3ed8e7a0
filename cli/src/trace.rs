//! Reads a trace: one key a line, or a column of a CSV file.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::PathBuf,
};

use anyhow::{Context, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tidecache_api::limits::{self, MAX_KEY_BYTES};

const COMPRESSED: [(&[u8], &str); 3] =
    [(b"\xFD7zXZ\0", "xz"), (b"\x1F\x8B", "gzip"), (b"\x28\xB5\x2F\xFD", "zstd")];

#[derive(clap::Args)]
pub struct Trace {
    /// A file with one key a line, or a CSV file; - for standard input
    pub trace: PathBuf,
    /// Read CSV with a header row, and take keys from this column: a name, or a number from 1
    #[arg(long, value_name = "COLUMN")]
    pub key_column: Option<String>,
}

/// Keys in order. Blank lines are passed over.
pub type Keys = Box<dyn Iterator<Item = anyhow::Result<Vec<u8>>>>;

impl Trace {
    /// Opens the trace. On a terminal, a bar shows how much has been read.
    pub fn keys(&self) -> anyhow::Result<Keys> {
        let name = self.trace.display().to_string();
        let keys = self.open().with_context(|| name.clone())?;
        Ok(Box::new(keys.map(move |key| key.with_context(|| name.clone()))))
    }

    fn open(&self) -> anyhow::Result<Keys> {
        let file = File::open(if self.trace.as_os_str() == "-" {
            "/dev/stdin".as_ref()
        } else {
            self.trace.as_path()
        })?;
        let bar = match file.metadata()?.len() {
            0 => ProgressBar::no_length()
                .with_style(ProgressStyle::with_template("{spinner} {bytes} read, {elapsed}")?),
            length => ProgressBar::new(length)
                .with_style(ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left")?),
        };
        let file = bar.with_finish(ProgressFinish::AndClear).wrap_read(file);
        parse(file, self.key_column.as_deref())
    }
}

fn parse(input: impl Read + 'static, column: Option<&str>) -> anyhow::Result<Keys> {
    let mut decoded =
        DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
    let mut start = Vec::new();
    decoded.by_ref().take(64).read_to_end(&mut start)?;
    if let Some((_, tool)) = COMPRESSED.iter().find(|(magic, _)| start.starts_with(magic)) {
        bail!(
            "the file is compressed; unpack it, or pipe it in with `{tool} -dc FILE | tidecache … -`"
        );
    }
    ensure!(!start.contains(&0), "the file is not text; save it as UTF-8");
    let text = BufReader::new(std::io::Cursor::new(start).chain(decoded));
    match column {
        Some(column) => csv_keys(text, column),
        None => Ok(line_keys(text)),
    }
}

fn checked(key: &[u8], line: u64) -> anyhow::Result<Vec<u8>> {
    limits::check_entry(key.len(), 0).map_err(|_| {
        anyhow::anyhow!("line {line}: the key is over the limit of {MAX_KEY_BYTES} bytes")
    })?;
    ensure!(!key.contains(&b'\r'), "line {line}: lines must end with LF or CRLF, not CR alone");
    Ok(key.to_vec())
}

fn line_keys(mut text: impl BufRead + 'static) -> Keys {
    let (mut line, mut number) = (Vec::new(), 0);
    Box::new(std::iter::from_fn(move || {
        loop {
            line.clear();
            number += 1;
            match text.by_ref().take(2 * MAX_KEY_BYTES as u64).read_until(b'\n', &mut line) {
                Ok(0) => return None,
                Ok(_) if line.trim_ascii().is_empty() => {}
                Ok(_) => return Some(checked(line.trim_ascii(), number)),
                Err(error) => return Some(Err(error.into())),
            }
        }
    }))
}

fn csv_keys(text: impl Read + 'static, column: &str) -> anyhow::Result<Keys> {
    let mut reader =
        csv::ReaderBuilder::new().trim(csv::Trim::All).flexible(true).from_reader(text);
    let names: Vec<_> = reader
        .byte_headers()?
        .iter()
        .map(|name| String::from_utf8_lossy(name).into_owned())
        .collect();
    let by_number =
        || column.parse::<usize>().ok()?.checked_sub(1).filter(|&place| place < names.len());
    let place = names.iter().position(|name| name == column).or_else(by_number);
    let place = place.with_context(|| {
        format!("there is no column {column:?}; the first line, split at commas, has {names:?}")
    })?;
    let rows = reader
        .into_byte_records()
        .filter(|row| !row.as_ref().is_ok_and(|row| row.as_slice().is_empty()));
    Ok(Box::new(rows.map(move |row| {
        let row = row?;
        let line = row.position().map_or(0, csv::Position::line);
        checked(
            row.get(place)
                .filter(|key| !key.is_empty())
                .with_context(|| format!("line {line} has no key"))?,
            line,
        )
    })))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(input: impl Into<Vec<u8>>, column: Option<&str>) -> Result<String, String> {
        let all = parse(std::io::Cursor::new(input.into()), column)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>);
        all.map(|keys| String::from_utf8(keys.join(&b'|')).unwrap())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn marks_line_ends_and_blank_lines_are_no_part_of_a_key() {
        let text = "\u{FEFF}a\r\n\r\n b c \nd";
        assert_eq!(keys(text, None).unwrap(), "a|b c|d");
        assert_eq!(
            keys(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), None).unwrap(),
            "a|b c|d"
        );
    }

    #[test]
    fn a_column_is_found_by_name_or_number() {
        let text = "op,lbn\n28,\"1,5\"\n,\n2a,7\n";
        assert_eq!(
            [keys(text, Some("lbn")), keys(text, Some("2"))],
            [Ok("1,5|7".into()), Ok("1,5|7".into())]
        );
        assert!(keys(text, Some("key")).unwrap_err().contains(r#"["op", "lbn"]"#));
        assert_eq!(keys("op,lbn\n28\n", Some("lbn")).unwrap_err(), "line 2 has no key");
    }

    #[test]
    fn what_is_not_a_trace_is_named() {
        assert!(keys(*b"\xFD7zXZ\0\0", None).unwrap_err().contains("xz -dc"));
        assert!(
            keys(format!("a\n{}", "k".repeat(100_000)), None)
                .unwrap_err()
                .starts_with("line 2: the key is over")
        );
    }
}
