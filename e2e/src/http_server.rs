//! An HTTP server whose every answer a test decides, down to where the connection is cut.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

/// The headers by name, in lower case.
type Headers = BTreeMap<String, String>;

#[derive(Debug, Clone)]
pub struct Request {
    pub method: String,
    /// The path and the query, as they were sent.
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

#[derive(Debug, Clone)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

pub enum Outcome {
    Answer(Response),
    /// The connection is closed with no answer.
    Cut,
    /// The connection is closed after half of the answer's bytes.
    CutAnswer(Response),
}

/// The server stops listening when it is dropped.
pub struct HttpServer {
    pub address: SocketAddr,
    has_ended: Arc<AtomicBool>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        let pairs = self.target.split_once('?')?.1.split('&');
        let mut pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.find(|(other, _)| *other == name).map(|(_, value)| unescaped(value))
    }

    /// What follows the bucket in the path.
    pub fn key(&self) -> String {
        let path = self.target.split('?').next().unwrap_or_default();
        unescaped(path[1..].split_once('/').map_or("", |(_, key)| key))
    }

    /// Passes it on to another server. With HTTP/1.0, the answer's body is not sent in chunks.
    pub fn send_to(&self, server: SocketAddr) -> io::Result<Response> {
        let mut stream = TcpStream::connect(server)?;
        let line = format!("{} {} HTTP/1.0", self.method, self.target);
        stream.write_all(&message(&line, &self.headers, &self.body))?;
        let mut input = BufReader::new(stream);
        let (line, mut headers) = read_head(&mut input)?;
        let mut body = Vec::new();
        input.read_to_end(&mut body)?;
        headers.remove("connection");
        Ok(Response { status: line[9..12].parse().map_err(io::Error::other)?, headers, body })
    }
}

fn unescaped(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl Response {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Headers::new(), body: body.into() }
    }

    /// A refusal in S3's form.
    pub fn error(status: u16, code: &str) -> Self {
        Self::new(status, format!("<Error><Code>{code}</Code></Error>"))
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.to_owned(), value.to_string());
        self
    }

    fn into_bytes(mut self, has_body: bool) -> Vec<u8> {
        self.headers.entry("content-length".to_owned()).or_insert(self.body.len().to_string());
        let body = if has_body { &self.body[..] } else { &[] };
        message(&format!("HTTP/1.1 {} Status", self.status), &self.headers, body)
    }
}

impl From<Response> for Outcome {
    fn from(response: Response) -> Self {
        Self::Answer(response)
    }
}

fn message(line: &str, headers: &Headers, body: &[u8]) -> Vec<u8> {
    let headers: String =
        headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    [format!("{line}\r\n{headers}\r\n").as_bytes(), body].concat()
}

fn read_head(input: &mut impl BufRead) -> io::Result<(String, Headers)> {
    let mut lines = input.lines();
    let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
    let mut headers = Headers::new();
    for line in lines {
        let line = line?;
        let Some((name, value)) = line.split_once(':') else { break };
        headers.insert(name.to_ascii_lowercase(), value.trim().to_owned());
    }
    Ok((first, headers))
}

impl HttpServer {
    /// `cuts_upload` is asked before each request's body, of which it then reads only half.
    pub fn start(
        cuts_upload: impl Fn() -> bool + Send + Sync + 'static,
        answer: impl Fn(Request) -> Outcome + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { address: listener.local_addr().unwrap(), has_ended: Arc::default() };
        let has_ended = server.has_ended.clone();
        let script = Arc::new((cuts_upload, answer));
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !has_ended.load(SeqCst)) {
                let script = script.clone();
                thread::spawn(move || serve(&client, &script.0, &script.1));
            }
        });
        server
    }
}

impl Drop for HttpServer {
    fn drop(&mut self) {
        self.has_ended.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn serve(
    mut client: &TcpStream,
    cuts_upload: &impl Fn() -> bool,
    answer: &impl Fn(Request) -> Outcome,
) -> io::Result<()> {
    client.set_nodelay(true)?;
    let mut input = BufReader::new(client);
    loop {
        let (line, headers) = read_head(&mut input)?;
        let [method, target, _] = Vec::from_iter(line.split(' '))[..] else { return Ok(()) };
        let length = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
        let mut body = vec![0; length];
        if cuts_upload() {
            return input.read_exact(&mut body[..length / 2]);
        }
        input.read_exact(&mut body)?;
        let has_body = method != "HEAD";
        match answer(Request {
            method: method.to_owned(),
            target: target.to_owned(),
            headers,
            body,
        }) {
            Outcome::Answer(response) => client.write_all(&response.into_bytes(has_body))?,
            Outcome::Cut => return Ok(()),
            Outcome::CutAnswer(response) => {
                let bytes = response.into_bytes(has_body);
                return client.write_all(&bytes[..bytes.len() / 2]);
            }
        }
    }
}
