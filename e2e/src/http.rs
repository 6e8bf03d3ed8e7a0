//! One HTTP request on a connection of its own, sent exactly as it is given.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpStream},
};

/// A reply, with as much of its body as came.
#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

/// Sends `request`, which is a method and a path, and perhaps lines of headers. Unless those give
/// a length, it is the body's; if they do, the end of the body is the end of the stream.
pub fn send(address: &str, request: &str, body: &[u8]) -> TcpStream {
    let (line, headers) = request.split_once('\n').unwrap_or((request, ""));
    let mut head = format!("{line} HTTP/1.1\r\nconnection: close\r\n");
    if !headers.lines().any(|header| header.starts_with("host: ")) {
        head += &format!("host: {address}\r\n");
    }
    head.extend(headers.lines().map(|header| format!("{header}\r\n")));
    if !headers.contains("content-length") {
        head += &format!("content-length: {}\r\n", body.len());
    }
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(crate::PATIENCE)).unwrap();
    // A refusal may come before all of the request has been taken.
    let _ = stream.write_all((head + "\r\n").as_bytes()).and_then(|()| stream.write_all(body));
    if headers.contains("content-length") {
        let _ = stream.shutdown(Shutdown::Write);
    }
    stream
}

/// Sends a request as [`send`] does, and reads the reply.
pub fn call(address: &str, request: &str, body: &[u8]) -> Response {
    Response::read(send(address, request, body))
}

impl Response {
    pub fn read(mut stream: impl Read) -> Self {
        let mut bytes = Vec::new();
        let _ = stream.read_to_end(&mut bytes);
        let end = bytes.windows(4).position(|four| four == b"\r\n\r\n").expect("a reply came");
        let body = bytes.split_off(end + 4);
        let head = String::from_utf8(bytes).unwrap();
        Self { status: head[9..12].parse().unwrap(), head, body }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).first().copied()
    }

    /// The value of each line with this name.
    pub fn headers(&self, name: &str) -> Vec<&str> {
        self.head.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The text of each XML element with this name.
    pub fn elements(&self, name: &str) -> Vec<String> {
        let text = self.text();
        let start = format!("<{name}>");
        text.split(&start).skip(1).map(|rest| rest.split('<').next().unwrap().to_owned()).collect()
    }

    /// The reply, which must be a success.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert!((200..300).contains(&self.status), "{}{}", self.head, self.text());
        self
    }
}

#[deprecated(note = "use Response")]
pub type Reply = Response;
