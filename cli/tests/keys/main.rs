//! The key path under `tidecache dev`: no failure looks like a miss or a success, and nothing stays
//! behind.

mod leftovers;
mod read_through;
mod redis;
mod refusals;
mod silence;
mod sizing;

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpStream},
    time::Duration,
};

use serde_json::Value;
use tidecache_e2e::{Dev, http};

const BINARY: &str = env!("CARGO_BIN_EXE_tidecache");

fn connect(address: &str) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

/// Sends everything before it reads anything. `|` stands for CRLF both ways.
fn say(address: &str, input: &str) -> String {
    let mut socket = connect(address);
    socket.write_all(input.replace('|', "\r\n").as_bytes()).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut output = Vec::new();
    socket.read_to_end(&mut output).unwrap();
    String::from_utf8_lossy(&output).replace("\r\n", "|")
}

fn admin(dev: &Dev, path: &str) -> String {
    http::call(dev.address("admin"), &format!("GET {path}"), b"").ok().text()
}

/// The status from the admin port, which asks for no password even with tenants.
fn status(dev: &Dev) -> Value {
    admin(dev, "/api/status").parse().unwrap()
}
