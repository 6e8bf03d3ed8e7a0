//! Recognises the form of a trace that is text, and reads it row by row.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, ensure};
use tidecache_api::limits::MAX_VALUE_BYTES;

use super::{
    Form, Op, Parsed, Request, Trace,
    columns::{Columns, Quotes},
    json::JsonLines,
    layout::Layout,
    logs::{self, S3Log},
    monitor::{self, Monitor},
};
use crate::input::{self, Stream};

const QUOTE_HINT: &str = "if quotes are part of the fields, give --no-quotes";
const MAX_LINE_BYTES: usize = 64 << 10;
/// MONITOR prints values, with up to four characters for a byte.
const MAX_MONITOR_LINE_BYTES: usize = 4 * MAX_VALUE_BYTES + MAX_LINE_BYTES;
/// A form is looked for in this many lines, since a warning or a cut line may come first.
const SNIFFED_LINES: usize = 4;

enum Rows {
    Keys,
    Table(Box<Columns>),
    Json(JsonLines),
    Monitor(Monitor),
    WebLog,
    S3Log(S3Log),
}

pub struct Lines {
    text: BufReader<Stream>,
    rows: Rows,
    /// The first line with a request, counting from 1. What comes before is a title or a header.
    first_line: usize,
    /// The row that was read last, the line on which it began, and the lines read so far.
    row: Vec<u8>,
    row_line: usize,
    lines: usize,
}

impl Lines {
    pub fn new(trace: &Trace, text: Stream) -> anyhow::Result<Self> {
        let (start, text) = input::peek(text, MAX_LINE_BYTES)?;
        let (first_line, rows) = match recognise(trace, &start)? {
            Some(recognised) => recognised,
            None => {
                let is_cut = start.len() == MAX_LINE_BYTES;
                let end = start.iter().rposition(|&byte| byte == b'\n').filter(|_| is_cut);
                let Layout { first_line, columns } =
                    Layout::of(trace, &start[..end.unwrap_or(start.len())])?;
                (first_line, columns.map_or(Rows::Keys, |columns| Rows::Table(columns.into())))
            }
        };
        let text = BufReader::new(text);
        Ok(Self { text, rows, first_line, row: Vec::new(), row_line: 0, lines: 0 })
    }

    pub fn has_only_keys(&self) -> bool {
        match &self.rows {
            Rows::Keys => true,
            Rows::Table(columns) => columns.has_only_keys(),
            _ => false,
        }
    }

    /// Says whether there was another row. One of a table goes on for as long as a quote is open.
    fn read_row(&mut self) -> anyhow::Result<bool> {
        let is_monitor = matches!(self.rows, Rows::Monitor(_));
        let limit = if is_monitor { MAX_MONITOR_LINE_BYTES } else { MAX_LINE_BYTES };
        let mut quotes = Quotes::default();
        self.row.clear();
        self.row_line = self.lines + 1;
        loop {
            let before = self.row.len();
            let mut text = self.text.by_ref().take((limit - before) as u64);
            if text.read_until(b'\n', &mut self.row)? == 0 {
                ensure!(before == 0, "{}: a quote is never closed; {QUOTE_HINT}", self.place());
                return Ok(false);
            }
            ensure!(
                self.row.len() < limit,
                "{} is over the limit of {limit} bytes, or a quote in it is never closed",
                self.place()
            );
            self.lines += 1;
            match &self.rows {
                Rows::Table(columns)
                    if self.row_line >= self.first_line
                        && columns.is_open(&mut quotes, &self.row[before..]) => {}
                _ => return Ok(true),
            }
        }
    }

    fn parse_row(&mut self, into: &mut Parsed) -> anyhow::Result<()> {
        let row = self.row.trim_ascii();
        match &mut self.rows {
            _ if row.is_empty() => {}
            Rows::Keys => into.push_back((Request::new(Op::Read, row), 1)),
            Rows::Table(columns) => into.extend(columns.pick(&self.row)?),
            Rows::Json(json) => into.push_back(json.parse(row)?),
            Rows::Monitor(monitor) => monitor.parse(row, into)?,
            Rows::WebLog => into.extend(logs::parse_web(row)?.map(|request| (request, 1))),
            Rows::S3Log(log) => into.extend(log.parse(row)?.map(|request| (request, 1))),
        }
        if let (Rows::Keys | Rows::Table(_), Some((Request { key, .. }, _))) =
            (&self.rows, into.back())
        {
            let has = |byte| key.contains(&byte);
            ensure!(!has(b'\n'), "a quote makes the key run over several lines; {QUOTE_HINT}");
            ensure!(!has(b'\r'), "the key has a CR; the file mixes kinds of line end");
        }
        Ok(())
    }
}

impl Form for Lines {
    fn parse_next(&mut self, into: &mut Parsed) -> anyhow::Result<bool> {
        if !self.read_row()? {
            if let Rows::Monitor(monitor) = &mut self.rows {
                monitor.warn_of_other_commands();
            }
            return Ok(false);
        }
        if self.row_line >= self.first_line {
            self.parse_row(into).with_context(|| self.place())?;
        }
        Ok(true)
    }

    fn place(&self) -> String {
        format!("line {}", self.row_line)
    }
}

/// The first line of a log or of JSON Lines, and its form. `--delimiter` asks for a table or keys.
fn recognise(trace: &Trace, start: &[u8]) -> anyhow::Result<Option<(usize, Rows)>> {
    let lines = (1..).zip(start.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii));
    let lines = lines.filter(|(_, line)| !line.is_empty() && trace.delimiter.is_none());
    let mut passed_over = Vec::new();
    for (number, line) in lines.take(SNIFFED_LINES) {
        let log = |name, rows| trace.refuse_columns(name).map(|()| rows);
        let rows = if let Some(json) = JsonLines::recognise(trace, line) {
            Rows::Json(json.with_context(|| format!("line {number}"))?)
        } else if monitor::is_recognised(line) {
            log("the output of MONITOR", Rows::Monitor(Monitor::default()))?
        } else if trace.key_column.is_none() && logs::parse_web(line).is_ok() {
            log("a web server's log", Rows::WebLog)?
        } else if trace.key_column.is_none() && S3Log::default().parse(line).is_ok() {
            log("an S3 access log", Rows::S3Log(S3Log::default()))?
        } else {
            passed_over.extend((line != b"OK").then_some(number));
            continue;
        };
        for number in passed_over {
            eprintln!(
                "warning: line {number} is not of the same form as the rest, and is passed over"
            );
        }
        return Ok(Some((number, rows)));
    }
    Ok(None)
}
