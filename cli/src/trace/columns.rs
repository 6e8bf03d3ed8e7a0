//! Takes the key and the size from each row of a table.

use anyhow::ensure;
use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::Trace;

pub struct Columns {
    pub splitter: Splitter,
    pub count: usize,
    /// Places from 0.
    pub key: usize,
    pub size: Option<usize>,
}

/// Splits rows as CSV does.
pub struct Splitter {
    delimiter: u8,
    has_quotes: bool,
    reader: Reader,
}

impl Columns {
    /// Whether the row ends within quotes. One counts only at the start of a field.
    pub fn is_open(&self, row: &[u8]) -> bool {
        let (mut is_open, mut may_open) = (false, true);
        for &byte in row {
            if byte == b'"' && (is_open || may_open) {
                (is_open, may_open) = (!is_open, is_open);
            } else if !is_open {
                may_open = byte == self.splitter.delimiter;
            }
        }
        is_open && self.splitter.has_quotes
    }

    /// The key and any size, or `None` if every field is empty.
    pub fn pick(&mut self, row: &[u8]) -> anyhow::Result<Option<(Vec<u8>, Option<String>)>> {
        let mut fields = self.splitter.fields(row);
        if self.count == 1 && fields.len() > 1 {
            fields = vec![row.trim_ascii().to_vec()];
        }
        let Some(last) = fields.iter().rposition(|field| !field.is_empty()) else {
            return Ok(None);
        };
        ensure!(
            last < self.count,
            "there are {} fields, and the table has {} columns; a field that has {:?} must be in quotes, with no space before them",
            last + 1,
            self.count,
            char::from(self.splitter.delimiter)
        );
        let field = |place: usize| fields.get(place).map_or(&[][..], Vec::as_slice);
        ensure!(!field(self.key).is_empty(), "there is no key");
        Ok(Some((
            field(self.key).to_vec(),
            self.size.map(|place| String::from_utf8_lossy(field(place)).into()),
        )))
    }
}

impl Splitter {
    pub fn new(delimiter: u8, trace: &Trace) -> Self {
        let has_quotes = !trace.no_quotes;
        Self {
            delimiter,
            has_quotes,
            reader: ReaderBuilder::new().delimiter(delimiter).quoting(has_quotes).build(),
        }
    }

    pub fn names(&mut self, row: &[u8]) -> Vec<String> {
        self.fields(row).iter().map(|name| String::from_utf8_lossy(name).into()).collect()
    }

    /// Without their quotes, and the spaces around them.
    pub fn fields(&mut self, mut row: &[u8]) -> Vec<Vec<u8>> {
        let (mut fields, mut field, mut filled) = (Vec::new(), vec![0; row.len() + 1], 0);
        self.reader.reset();
        loop {
            let (result, read, written) = self.reader.read_field(row, &mut field[filled..]);
            (row, filled) = (&row[read..], filled + written);
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::Field { record_end } => {
                    fields.push(field[..std::mem::take(&mut filled)].trim_ascii().to_vec());
                    if record_end {
                        return fields;
                    }
                }
                ReadFieldResult::OutputFull | ReadFieldResult::End => return fields,
            }
        }
    }
}
