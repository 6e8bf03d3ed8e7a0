//! Takes a request from each row of a table.

use anyhow::ensure;
use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::{
    Request, Trace,
    fields::{self, Role},
};

pub struct Columns {
    pub splitter: Splitter,
    pub count: usize,
    /// The columns that are read, each with its place from 0.
    pub places: Vec<(Role, usize)>,
}

/// Where a row's text so far has left off.
#[derive(Default)]
pub struct Quotes {
    is_open: bool,
    is_within_field: bool,
}

/// Splits rows as CSV does.
pub struct Splitter {
    delimiter: u8,
    has_quotes: bool,
    reader: Reader,
}

impl Columns {
    pub fn has_only_keys(&self) -> bool {
        self.places.len() == 1
    }

    /// Whether a row ends within quotes after `more` of it. One counts only at the start of a field.
    pub fn is_open(&self, Quotes { is_open, is_within_field }: &mut Quotes, more: &[u8]) -> bool {
        for &byte in more {
            if byte == b'"' && (*is_open || !*is_within_field) {
                *is_open = !*is_open;
                // A second quote just after a closing one opens the field again.
                *is_within_field = *is_open;
            } else if !*is_open {
                *is_within_field = byte != self.splitter.delimiter;
            }
        }
        *is_open && self.splitter.has_quotes
    }

    /// The request and how many times it comes, or `None` if every field is empty.
    pub fn pick(&mut self, row: &[u8]) -> anyhow::Result<Option<(Request, u64)>> {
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
        let field = |wanted| {
            let &(_, place) = self.places.iter().find(|(role, _)| *role == wanted)?;
            Some(fields.get(place).map_or(&[][..], Vec::as_slice))
        };
        fields::request(field).map(Some)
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

    /// The row's fields, without their quotes, and the spaces around them.
    pub fn fields(&mut self, mut row: &[u8]) -> Vec<Vec<u8>> {
        let mut fields = Vec::new();
        let mut field = vec![0; row.len() + 1];
        let mut filled = 0;
        self.reader.reset();
        loop {
            let (result, read, written) = self.reader.read_field(row, &mut field[filled..]);
            row = &row[read..];
            filled += written;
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
