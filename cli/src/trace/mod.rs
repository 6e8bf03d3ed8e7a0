//! Reads a trace: one key a line, or columns of a table.

mod columns;
mod layout;
#[cfg(test)]
mod tests;

use std::{
    io::{BufRead, BufReader, Read},
    path::PathBuf,
};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tidecache_api::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use self::{columns::Columns, layout::Layout};
use crate::input::{self, Stream};

const QUOTE_HINT: &str = "if quotes are part of the fields, give --no-quotes";
const MAX_LINE_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub struct Trace {
    /// A file with one key a line, or a table such as CSV, perhaps compressed; - for standard input
    pub trace: PathBuf,
    /// Read a table, and take keys from this column: a name, or a number from 1
    #[arg(long, value_name = "COLUMN")]
    key_column: Option<String>,
    /// What parts the columns: a character, `tab`, or `none` if each line is one key [default: it is found]
    #[arg(long, value_name = "CHARACTER", value_parser = layout::parse_delimiter)]
    delimiter: Option<layout::Delimiter>,
    /// The table has no row of names, so --key-column is a number
    #[arg(long, requires = "key_column")]
    no_header: bool,
    /// A quote is a character like any other, as in many TSV files
    #[arg(long, requires = "key_column")]
    no_quotes: bool,
}

pub struct Request {
    pub key: Vec<u8>,
    /// If a column of sizes was asked for.
    pub value_bytes: Option<usize>,
}

type Requests = Box<dyn Iterator<Item = anyhow::Result<Request>>>;

impl Trace {
    /// The keys in order. On a terminal, a bar shows how much has been read.
    pub fn keys(&self) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Vec<u8>>> + use<>> {
        Ok(self.requests(None)?.map(|request| Ok(request?.key)))
    }

    /// The same, with the sizes in this column.
    pub fn requests(&self, size_column: Option<&str>) -> anyhow::Result<Requests> {
        let name = self.trace.display().to_string();
        let requests = self
            .open()
            .and_then(|file| self.parse(file, size_column))
            .with_context(|| name.clone())?;
        Ok(Box::new(requests.map(move |request| request.with_context(|| name.clone()))))
    }

    fn open(&self) -> anyhow::Result<Stream> {
        let file = input::file(&self.trace)?;
        let bar = match file.metadata()?.len() {
            0 => ProgressBar::no_length()
                .with_style(ProgressStyle::with_template("{spinner} {bytes} read, {elapsed}")?),
            length => ProgressBar::new(length)
                .with_style(ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left")?),
        };
        Ok(Box::new(bar.with_finish(ProgressFinish::AndClear).wrap_read(file)))
    }

    fn parse(&self, file: Stream, size_column: Option<&str>) -> anyhow::Result<Requests> {
        let (start, text) = input::peek(input::text(file)?, MAX_LINE_BYTES)?;
        let is_whole = start.len() < MAX_LINE_BYTES;
        let end = start
            .iter()
            .rposition(|&byte| byte == b'\n')
            .filter(|_| !is_whole)
            .unwrap_or(start.len());
        let Layout { first_line, mut columns } = Layout::of(self, size_column, &start[..end])?;
        let (mut text, mut line, mut number) = (BufReader::new(text), Vec::new(), 0);
        let mut next = move || loop {
            line.clear();
            let row_number = number + 1;
            // A quoted field may hold line ends.
            while line.is_empty()
                || columns
                    .as_ref()
                    .is_some_and(|columns| row_number >= first_line && columns.is_open(&line))
            {
                let room = (MAX_LINE_BYTES - line.len()) as u64;
                if text.by_ref().take(room).read_until(b'\n', &mut line)? == 0 {
                    ensure!(
                        line.is_empty(),
                        "line {row_number}: a quote is never closed; {QUOTE_HINT}"
                    );
                    return Ok(None);
                }
                ensure!(
                    line.len() < MAX_LINE_BYTES,
                    "line {row_number} is over the limit of {MAX_LINE_BYTES} bytes, or a quote in it is never closed"
                );
                number += 1;
            }
            if row_number >= first_line
                && let Some(request) = request(&line, columns.as_mut())
                    .with_context(|| format!("line {row_number}"))?
            {
                return Ok(Some(request));
            }
        };
        Ok(Box::new(std::iter::from_fn(move || next().transpose())))
    }
}

/// `None` if the row is blank.
fn request(row: &[u8], columns: Option<&mut Columns>) -> anyhow::Result<Option<Request>> {
    let (key, size) = match columns {
        None if row.trim_ascii().is_empty() => return Ok(None),
        None => (row.trim_ascii().to_vec(), None),
        Some(columns) => match columns.pick(row)? {
            Some(picked) => picked,
            None => return Ok(None),
        },
    };
    ensure!(!key.contains(&b'\n'), "a quote makes the key run over several lines; {QUOTE_HINT}");
    ensure!(key.len() <= MAX_KEY_BYTES, "the key is over the limit of {MAX_KEY_BYTES} bytes");
    ensure!(!key.contains(&b'\r'), "the key has a CR; the file mixes kinds of line end");
    let bytes = |size: String| {
        let bytes = size.parse().ok().filter(|&bytes| bytes <= MAX_VALUE_BYTES);
        bytes.with_context(|| {
            format!("the size {size:?} must be plain digits, up to {MAX_VALUE_BYTES}")
        })
    };
    Ok(Some(Request { key, value_bytes: size.map(bytes).transpose()? }))
}
