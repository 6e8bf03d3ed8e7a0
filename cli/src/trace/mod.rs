//! Reads a trace: one key a line, a table, or a log in one of the forms that it recognises.

mod columns;
mod fields;
mod json;
mod layout;
mod lines;
mod logs;
mod monitor;
mod oracle;
pub mod sample;
#[cfg(test)]
mod tests;

use std::{collections::VecDeque, path::PathBuf};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tidecache_api::limits::MAX_KEY_BYTES;
pub use tidecache_simulator::trace::Op;

use self::lines::Lines;
use crate::input::{self, Stream};

#[derive(clap::Args)]
pub struct Trace {
    /// One key a line, a table, JSON Lines, or a Redis, web server or S3 log, perhaps compressed; - for standard input
    pub trace: PathBuf,
    /// Read a table, and take keys from this column: a name, or a number from 1. In JSON Lines, a field
    #[arg(long, value_name = "COLUMN")]
    key_column: Option<String>,
    /// Take the sizes of values from this column, in bytes
    #[arg(long, value_name = "COLUMN")]
    size_column: Option<String>,
    /// Take the times of requests from this column, as Unix times or like 2026-12-20T09:30:00Z
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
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

#[derive(Debug, Clone, PartialEq)]
pub struct Request {
    pub key: Vec<u8>,
    pub op: Op,
    pub value_bytes: Option<u64>,
    /// 0 if the entry is never to expire. If it is absent, the trace does not say.
    pub ttl_ms: Option<u64>,
    /// The request's time, on the trace's own clock.
    pub at_ms: Option<u64>,
}

impl Request {
    pub fn new(op: Op, key: impl Into<Vec<u8>>) -> Self {
        Self { key: key.into(), op, value_bytes: None, ttl_ms: None, at_ms: None }
    }
}

/// Requests that have been parsed, each with the number of times that it comes in a row.
type Parsed = VecDeque<(Request, u64)>;

/// What reads one form of trace.
trait Form {
    /// Parses the next row, which may have any number of requests. Says whether there was one.
    fn parse_next(&mut self, into: &mut Parsed) -> anyhow::Result<bool>;

    /// Where that row is, for an error.
    fn place(&self) -> String;
}

/// A trace's requests in order. At their end it warns if they are all for one key.
pub struct Requests {
    /// The trace has no size, time or write: it is a list of keys to read.
    pub has_only_keys: bool,
    name: String,
    form: Box<dyn Form>,
    parsed: Parsed,
    latest_ms: u64,
    /// The first key and how often it has come, until another does.
    only_key: Option<(Vec<u8>, u64)>,
}

impl Trace {
    /// On a terminal, a bar shows how much has been read.
    pub fn requests(&self) -> anyhow::Result<Requests> {
        let parsed = self.open().and_then(|file| self.parse(file));
        parsed.with_context(|| self.trace.display().to_string())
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

    fn parse(&self, file: Stream) -> anyhow::Result<Requests> {
        let (start, stream) = input::peek(input::unpacked(file)?, oracle::SNIFFED_BYTES)?;
        let (form, has_only_keys): (Box<dyn Form>, _) = if oracle::is_recognised(&start) {
            self.refuse_columns("libCacheSim's oracleGeneral")?;
            (Box::new(oracle::Records::new(stream)), false)
        } else {
            let lines = Lines::new(self, input::decoded(stream)?)?;
            let has_only_keys = lines.has_only_keys();
            (Box::new(lines), has_only_keys)
        };
        Ok(Requests {
            has_only_keys,
            name: self.trace.display().to_string(),
            form,
            parsed: Parsed::new(),
            latest_ms: 0,
            only_key: Some((Vec::new(), 0)),
        })
    }

    fn refuse_columns(&self, form: &str) -> anyhow::Result<()> {
        let columns = [&self.key_column, &self.size_column, &self.time_column];
        ensure!(
            columns.iter().all(|column| column.is_none()),
            "this is {form}, which has no columns to choose; leave out those flags"
        );
        Ok(())
    }
}

impl Requests {
    fn read(&mut self) -> anyhow::Result<Option<Request>> {
        let mut request = loop {
            match self.parsed.pop_front() {
                Some((_, 0)) => {}
                Some((request, 1)) => break request,
                Some((request, times)) => {
                    self.parsed.push_front((request.clone(), times - 1));
                    break request;
                }
                None if self.form.parse_next(&mut self.parsed)? => {}
                None => {
                    self.warn_of_one_key();
                    return Ok(None);
                }
            }
        };
        ensure!(
            request.key.len() <= MAX_KEY_BYTES,
            "{}: the key is over the limit of {MAX_KEY_BYTES} bytes",
            self.form.place()
        );
        // A log is written as requests end, so its times can step back.
        if let Some(at_ms) = &mut request.at_ms {
            self.latest_ms = self.latest_ms.max(*at_ms);
            *at_ms = self.latest_ms;
        }
        match &mut self.only_key {
            Some((key, times @ 0)) => (*key, *times) = (request.key.clone(), 1),
            Some((key, times)) if *key == request.key => *times += 1,
            only_key => *only_key = None,
        }
        Ok(Some(request))
    }

    fn warn_of_one_key(&mut self) {
        if let Some((key, 1..)) = self.only_key.take() {
            let key = key.escape_ascii();
            eprintln!(
                "warning: every request is for the one key \"{key}\"; is the key column right?"
            );
        }
    }
}

impl Iterator for Requests {
    type Item = anyhow::Result<Request>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().with_context(|| self.name.clone()).transpose()
    }
}

/// Call it with a command's result. No hit at all mostly means that whole rows were taken for keys.
pub fn check_reads(reads: u64, hits: u64) -> anyhow::Result<()> {
    ensure!(reads > 0, "the trace has no keys that are read");
    // The commands print tenths of a percent.
    if hits * 2000 < reads {
        eprintln!(
            "warning: {hits} of {reads} reads hit; either the cache is far too small, or the keys hardly repeat: is the key column right?"
        );
    }
    Ok(())
}
