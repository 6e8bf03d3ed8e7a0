//! Finds from a trace's first lines where its requests start, and what parts its columns.

use anyhow::{Context, bail, ensure};

use super::{
    Trace,
    columns::{Columns, Splitter},
    fields::Role,
};

const USUAL_DELIMITERS: [u8; 4] = *b",;\t|";
/// The lines with something on them that are looked at.
const SAMPLED_LINES: usize = 50;
const MAX_TITLE_LINES: usize = 3;
/// Fewer keys than this after a line say too little to take it for a title.
const KEYS_AFTER_TITLE: usize = 5;
/// The columns of Meta's kvcache traces. A header with the first four is taken for one.
const KVCACHE: [(Role, &str); 7] = [
    (Role::Key, "key"),
    (Role::Op, "op"),
    (Role::Size, "size"),
    (Role::Repeats, "op_count"),
    (Role::KeySize, "key_size"),
    (Role::Time, "op_time"),
    (Role::Ttl, "ttl"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Delimiter {
    None,
    Byte(u8),
}

pub struct Layout {
    /// The first line with a request, counting from 1. What comes before is a title or a header.
    pub first_line: usize,
    /// `None` if each line is a key.
    pub columns: Option<Columns>,
}

/// A line's number and text.
type Line<'a> = (usize, &'a [u8]);

pub fn parse_delimiter(text: &str) -> Result<Delimiter, &'static str> {
    match text.as_bytes() {
        b"none" => Ok(Delimiter::None),
        b"tab" | b"\\t" => Ok(Delimiter::Byte(b'\t')),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(Delimiter::Byte(byte)),
        _ => Err("expected one character, tab, or none"),
    }
}

impl Layout {
    pub fn of(trace: &Trace, start: &[u8]) -> anyhow::Result<Self> {
        let lines = (1..).zip(start.split(|&byte| byte == b'\n'));
        let is_blank = |text: &[u8]| {
            text.iter().all(|byte| byte.is_ascii_whitespace() || USUAL_DELIMITERS.contains(byte))
        };
        let lines = Vec::from_iter(lines.filter(|(_, text)| !is_blank(text)).take(SAMPLED_LINES));
        let header = |(_, text): &Line| Splitter::new(b',', trace).names(text);
        let is_kvcache = lines.first().is_some_and(|line| is_kvcache(&header(line)));
        let usual_key = (is_kvcache && trace.delimiter.is_none()).then_some("key");
        match (trace.key_column.as_deref().or(usual_key), trace.delimiter) {
            (None, _) if trace.size_column.is_some() => bail!("--size-column needs --key-column"),
            (None, _) if trace.time_column.is_some() => bail!("--time-column needs --key-column"),
            (None, Some(Delimiter::Byte(_))) => bail!("--delimiter needs --key-column"),
            (Some(_), Some(Delimiter::None)) => {
                bail!("with --delimiter none, there is no --key-column")
            }
            (None, Some(Delimiter::None)) => Ok(Self { first_line: 1, columns: None }),
            (_, _) if lines.is_empty() => bail!("the trace has no keys"),
            (None, None) => Self::of_keys(trace, &lines),
            (Some(key), Some(Delimiter::Byte(byte))) => Self::of_table(trace, key, &lines, &[byte]),
            (Some(key), None) => Self::of_table(trace, key, &lines, &USUAL_DELIMITERS),
        }
    }

    fn of_keys(trace: &Trace, lines: &[Line]) -> anyhow::Result<Self> {
        // Whole rows for keys would give a plausible and wrong result, so a ragged table counts too.
        let ragged = USUAL_DELIMITERS.into_iter().find_map(|delimiter| {
            let rows = Vec::from_iter(lines.iter().filter(|(_, text)| text.contains(&delimiter)));
            (rows.len() > 1 && 2 * rows.len() > lines.len()).then(|| (delimiter, *rows[0]))
        });
        let even = tables(trace, lines, &[&USUAL_DELIMITERS[..], b" "].concat()).first().copied();
        if let Some((delimiter, (number, text))) = even.or(ragged) {
            let hint = if delimiter == b' ' { " and --delimiter ' '" } else { "" };
            bail!(
                "from line {number} this looks like a table, with the columns {:?}; give --key-column{hint}, or --delimiter none if each line is one key",
                Splitter::new(delimiter, trace).names(text)
            );
        }
        let is_number = |(_, text): &Line| text.trim_ascii().iter().all(u8::is_ascii_digit);
        let is_word = |(_, text): &Line| !text.trim_ascii().contains(&b' ');
        // A title is words above keys that have no space, or text above keys that are all numbers.
        let titles =
            [&is_number as &dyn Fn(&Line) -> bool, &is_word].into_iter().find_map(|is_key| {
                let titles =
                    lines.iter().rposition(|line| !is_key(line)).map_or(0, |last| last + 1);
                (titles <= MAX_TITLE_LINES
                    && lines.len() >= titles + KEYS_AFTER_TITLE
                    && !lines[..titles].iter().any(is_key))
                .then_some(titles)
            });
        let titles = &lines[..titles.unwrap_or(0)];
        for (number, text) in titles {
            let text = String::from_utf8_lossy(text.trim_ascii());
            eprintln!(
                "warning: line {number}, {text:?}, is taken for a title; --delimiter none makes it a key"
            );
        }
        Ok(Self { first_line: titles.last().map_or(1, |(number, _)| number + 1), columns: None })
    }

    fn of_table(
        trace: &Trace,
        key: &str,
        lines: &[Line],
        delimiters: &[u8],
    ) -> anyhow::Result<Self> {
        // A title may have the name too, so the header is the widest row that has it.
        let named = lines
            .iter()
            .flat_map(|&line| delimiters.iter().map(move |&delimiter| (delimiter, line)));
        let named = named.filter(|_| key.parse::<usize>().is_err() && !trace.no_header);
        let names =
            |&(delimiter, (_, text)): &(u8, Line)| Splitter::new(delimiter, trace).names(text);
        let mut named = Vec::from_iter(named.filter_map(|header| {
            let names = names(&header);
            Some((names.len(), place_of(key, &names)?, header))
        }));
        let widest = named.iter().map(|&(width, ..)| width).max();
        named.retain(|&(width, ..)| Some(width) == widest);
        if let Some((.., (_, (other, _)))) = named.iter().find(|(_, place, _)| *place != named[0].1)
        {
            let (.., (_, (first, _))) = named[0];
            bail!("lines {first} and {other} could both be the header; give the column's number");
        }
        let named = named.first().map(|&(.., header)| header);
        let (delimiter, (number, text)) = match (named, &tables(trace, lines, delimiters)[..]) {
            (Some(header), _) | (None, &[header]) => header,
            (None, []) => (delimiters[0], lines[0]),
            (None, [(one, (number, _)), (other, _), ..]) => {
                let [one, other] = [one, other].map(|&byte| char::from(byte));
                bail!(
                    "line {number}: the columns could be parted by {one:?} or by {other:?}; give --delimiter"
                )
            }
        };
        let mut splitter = Splitter::new(delimiter, trace);
        let names = splitter.names(text);
        let find = |column: &str| {
            let numbered =
                column.parse::<usize>().ok().filter(|number| (1..=names.len()).contains(number));
            let place = numbered
                .map(|number| number - 1)
                .or_else(|| place_of(column, &names).filter(|_| !trace.no_header));
            let place = place.with_context(|| {
                format!("there is no column {column:?}; line {number} has {names:?}")
            })?;
            let is_alone = numbered.is_some()
                || names.iter().filter(|name| **name == names[place]).count() == 1;
            ensure!(
                is_alone,
                "line {number} has several columns {column:?}; give the number of one"
            );
            Ok(place)
        };
        let mut places = vec![(Role::Key, find(key)?)];
        for (role, column) in [(Role::Size, &trace.size_column), (Role::Time, &trace.time_column)] {
            places.extend(column.as_deref().map(find).transpose()?.map(|place| (role, place)));
        }
        if is_kvcache(&names) && !trace.no_header {
            let placed = |&(role, name)| Some((role, place_of(name, &names)?));
            places.extend(KVCACHE.iter().filter_map(placed));
        }
        let columns = Columns { places, count: names.len(), splitter };
        if named.is_none() && !trace.no_header {
            eprintln!(
                "warning: line {number}, {names:?}, is taken for the header; --no-header makes it a request"
            );
        }
        Ok(Self { first_line: number + usize::from(!trace.no_header), columns: Some(columns) })
    }
}

fn is_kvcache(names: &[String]) -> bool {
    KVCACHE[..4].iter().all(|(_, name)| place_of(name, names).is_some())
}

fn place_of(column: &str, names: &[String]) -> Option<usize> {
    let exact = names.iter().position(|name| name == column);
    exact.or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(column.trim())))
}

/// Each delimiter that gives the last half of the lines the same columns, and the first such line.
fn tables<'a>(trace: &Trace, lines: &[Line<'a>], delimiters: &[u8]) -> Vec<(u8, Line<'a>)> {
    let table = |&delimiter: &u8| {
        let mut splitter = Splitter::new(delimiter, trace);
        let rows = Vec::from_iter(lines.iter().map(|(_, text)| splitter.fields(text)));
        let count = rows.last()?.len();
        // A spreadsheet pads a title with empty fields.
        let is_row = |row: &Vec<Vec<u8>>| {
            row.len() == count && row.iter().filter(|field| !field.is_empty()).count() > 1
        };
        let first = rows.iter().position(is_row)?;
        let is_even = rows[first..].iter().all(|row| row.len() == count);
        (is_even && rows.len() - first >= (rows.len() / 2).max(2))
            .then_some((delimiter, lines[first]))
    };
    delimiters.iter().filter_map(table).collect()
}
