//! S3's XML: flat documents out, and lists of records in.

use std::{
    fmt::{Display, Write},
    io::Cursor,
    time::SystemTime,
};

use quick_xml::{Reader, escape::resolve_xml_entity, events::Event};

use crate::{Code, Error};

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

pub struct Writer(String);

pub fn document(root: &str, fill: impl FnOnce(&mut Writer)) -> String {
    let mut xml = Writer(format!("{DECLARATION}<{root} xmlns=\"{NAMESPACE}\">"));
    fill(&mut xml);
    format!("{}</{root}>", xml.0)
}

/// A document without the namespace, which clients do not expect of an error.
pub(crate) fn bare_document(root: &str, fill: impl FnOnce(&mut Writer)) -> String {
    let mut xml = Writer(DECLARATION.to_owned());
    xml.element(root, fill);
    xml.0
}

impl Writer {
    pub fn element(&mut self, name: &str, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.0.extend(["<", name, ">"]);
        fill(self);
        self.0.extend(["</", name, ">"]);
        self
    }

    pub fn text(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.element(name, |xml| {
            for letter in value.to_string().chars() {
                match letter {
                    '&' | '<' | '>' | '\0'..='\x1F' => {
                        _ = write!(xml.0, "&#{};", u32::from(letter))
                    }
                    _ => xml.0.push(letter),
                }
            }
        })
    }

    pub fn optional(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.text(name, value),
            None => self,
        }
    }

    /// Writes a time in whole seconds, as `Last-Modified` has it.
    pub fn time(&mut self, name: &str, time: SystemTime) -> &mut Self {
        let time = jiff::Timestamp::try_from(time).unwrap_or_default();
        self.text(name, time.strftime("%Y-%m-%dT%H:%M:%S.000Z"))
    }
}

/// An element of a request. Its text is kept exactly, since a key may start or end with a space.
#[derive(Debug, Default)]
pub struct Element {
    pub name: String,
    pub text: String,
    pub children: Vec<Element>,
}

impl Element {
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        self.children.iter().find(|child| child.name == name).map(|child| &*child.text)
    }

    pub fn required(&self, name: &str) -> Result<&str, Error> {
        self.field(name).ok_or_else(|| malformed(format_args!("<{}> has no <{name}>", self.name)))
    }
}

fn malformed(reason: impl Display) -> Error {
    // A reason may quote a name, which can be as long as the document. What does not fit is cut.
    let mut start = Cursor::new([0; MAX_REASON_BYTES]);
    let _ = std::io::Write::write_fmt(&mut start, format_args!("{reason}"));
    let reason = String::from_utf8_lossy(&start.get_ref()[..start.position() as usize]);
    Code::MalformedXML.because(format_args!("the XML is not valid: {reason}"))
}

const MAX_REASON_BYTES: usize = 256;
const MAX_DEPTH: usize = 3;
const MAX_ELEMENTS: usize = 100_000;

/// The most memory that [`parse`] takes for a text of this length.
pub fn parsed_bytes(text_bytes: usize) -> usize {
    // A buffer that doubles holds three times its contents for a moment. The reader also keeps
    // its own copy of the open elements' names.
    let elements = MAX_ELEMENTS.min(text_bytes / "<a/>".len());
    4096 + 4 * text_bytes + 3 * size_of::<Element>() * elements
}

/// Reads a root, its records and their fields. Deeper nesting and a DTD are refused.
pub fn parse(body: &[u8], root: &str) -> Result<Element, Error> {
    parse_nested(body, root, MAX_DEPTH)
}

/// Parses a document with up to `depth` levels.
pub fn parse_nested(body: &[u8], root: &str, depth: usize) -> Result<Element, Error> {
    let mut reader = Reader::from_str(str::from_utf8(body).map_err(malformed)?);
    reader.config_mut().expand_empty_elements = true;
    let mut open = Vec::<Element>::new();
    let mut count = 0;
    loop {
        let text = match reader.read_event().map_err(malformed)? {
            Event::Start(_) if open.len() == depth || count == MAX_ELEMENTS => {
                return Err(malformed(format_args!(
                    "the limits are {depth} levels and {MAX_ELEMENTS} elements"
                )));
            }
            Event::Start(start) => {
                let name = String::from_utf8_lossy(start.local_name().as_ref()).into_owned();
                open.push(Element { name, ..Element::default() });
                count += 1;
                continue;
            }
            Event::End(_) => {
                let mut closed = open.pop().unwrap_or_default();
                closed.children.shrink_to_fit();
                match open.last_mut() {
                    Some(parent) => parent.children.push(closed),
                    None if closed.name == root => return Ok(closed),
                    None => return Err(malformed(format_args!("its root must be <{root}>"))),
                }
                continue;
            }
            Event::Text(text) => text.decode().map_err(malformed)?,
            Event::CData(text) => text.decode().map_err(malformed)?,
            Event::GeneralRef(reference) => {
                match reference.resolve_char_ref().map_err(malformed)? {
                    Some(letter) => letter.to_string().into(),
                    None => {
                        let name = reference.decode().map_err(malformed)?;
                        resolve_xml_entity(&name)
                            .ok_or_else(|| malformed("an entity is unknown"))?
                            .into()
                    }
                }
            }
            Event::DocType(_) => return Err(malformed("it has a DTD")),
            Event::Eof => return Err(malformed("it ends early")),
            _ => continue,
        };
        if let Some(element) = open.last_mut() {
            element.text.push_str(&text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_key_comes_back_exactly() {
        for key in [" a ", "</Key><Key>b", "&amp;", "a\r\n\tb\u{1}", "é☃"] {
            let text =
                document("Delete", |xml| _ = xml.element("Object", |xml| _ = xml.text("Key", key)));
            let parsed = parse(text.as_bytes(), "Delete").unwrap();
            assert_eq!(
                parsed.all("Object").map(|o| o.field("Key")).collect::<Vec<_>>(),
                [Some(key)]
            );
        }
    }

    #[test]
    fn what_is_not_a_flat_document_is_refused() {
        for text in [
            "",
            "<a>",
            "<b/>",
            "<a></b>",
            "<a>&x;</a>",
            "<!DOCTYPE a><a/>",
            "<a><b><c><d/></c></b></a>",
        ] {
            assert_eq!(parse(text.as_bytes(), "a").unwrap_err().code, Code::MalformedXML, "{text}");
        }
    }
}
