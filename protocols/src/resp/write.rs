//! Writes RESP values.

use tidecache_api::number;

use crate::{push_number, push_on_one_line};

/// Output, in the version of the protocol that the client chose.
pub struct Writer<'a> {
    pub out: &'a mut Vec<u8>,
    pub resp3: bool,
}

impl Writer<'_> {
    #[inline]
    fn header(&mut self, kind: u8, number: impl itoa::Integer) -> &mut Self {
        self.out.push(kind);
        push_number(self.out, number);
        self.raw(b"\r\n")
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }

    #[inline]
    pub fn ok(&mut self) -> &mut Self {
        self.raw(b"+OK\r\n")
    }

    pub fn simple(&mut self, text: &str) -> &mut Self {
        self.raw(b"+").raw(text.as_bytes()).raw(b"\r\n")
    }

    /// `text` starts with the error's code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        push_on_one_line(self.raw(b"-").out, text.as_ref());
        self.raw(b"\r\n")
    }

    #[inline]
    pub fn integer(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.header(b':', number)
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        self.out.reserve(bytes.len() + 16);
        self.header(b'$', bytes.len()).raw(bytes).raw(b"\r\n")
    }

    /// Text for people to read.
    pub fn verbatim(&mut self, text: &str) -> &mut Self {
        match self.resp3 {
            true => {
                self.header(b'=', text.len() + 4).raw(b"txt:").raw(text.as_bytes()).raw(b"\r\n")
            }
            false => self.bulk(text),
        }
    }

    #[inline]
    pub fn null(&mut self) -> &mut Self {
        self.raw(if self.resp3 { b"_\r\n" } else { b"$-1\r\n" })
    }

    #[inline]
    pub fn array(&mut self, length: usize) -> &mut Self {
        self.header(b'*', length)
    }

    /// The null that stands for an array in RESP2.
    pub fn null_array(&mut self) -> &mut Self {
        self.raw(if self.resp3 { b"_\r\n" } else { b"*-1\r\n" })
    }

    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) -> &mut Self {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    pub fn double(&mut self, number: f64) -> &mut Self {
        let text = number::float_text(number);
        if self.resp3 { self.raw(b",").raw(text.as_bytes()).raw(b"\r\n") } else { self.bulk(text) }
    }

    /// Begins so many pairs, such as members with their scores. Each begins with [`Self::pair`].
    pub fn pairs(&mut self, count: usize) -> &mut Self {
        self.array(if self.resp3 { count } else { 2 * count })
    }

    pub fn pair(&mut self) -> &mut Self {
        if self.resp3 { self.array(2) } else { self }
    }

    /// What the client has not asked for.
    pub fn push(&mut self, length: usize) -> &mut Self {
        self.header(if self.resp3 { b'>' } else { b'*' }, length)
    }

    pub fn set(&mut self, length: usize) -> &mut Self {
        self.header(if self.resp3 { b'~' } else { b'*' }, length)
    }

    pub fn map(&mut self, pairs: usize) -> &mut Self {
        if self.resp3 { self.header(b'%', pairs) } else { self.array(2 * pairs) }
    }
}
