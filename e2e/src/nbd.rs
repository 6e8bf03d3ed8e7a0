//! An NBD client that sends one request at a time.

use std::{
    io::{self, Read, Write},
    net::TcpStream,
};

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;

pub struct Client {
    stream: TcpStream,
    pub size: u64,
}

impl Client {
    pub fn connect(address: &str, export: &str) -> io::Result<Self> {
        let mut stream = TcpStream::connect(address)?;
        let mut about = [0; 10];
        stream.set_nodelay(true).and(stream.set_read_timeout(Some(crate::PATIENCE)))?;
        stream.read_exact(&mut [0; 18])?;
        let length = (export.len() as u32).to_be_bytes();
        stream.write_all(
            &[b"\0\0\0\x03IHAVEOPT\0\0\0\x01", &length[..], export.as_bytes()].concat(),
        )?;
        stream.read_exact(&mut about)?;
        Ok(Self { stream, size: u64::from_be_bytes(*about.first_chunk().unwrap()) })
    }

    /// The server's refusal is an error with its number.
    pub fn call(
        &mut self,
        command: u16,
        offset: u64,
        length: usize,
        data: &[u8],
    ) -> io::Result<Vec<u8>> {
        let head = [
            &b"\x25\x60\x95\x13\0\0"[..],
            &command.to_be_bytes(),
            b"a cookie",
            &offset.to_be_bytes(),
            &(length as u32).to_be_bytes(),
        ];
        let mut reply = [[0; 4]; 4];
        let mut read = vec![0; if command == READ { length } else { 0 }];
        self.stream.write_all(&[&head.concat(), data].concat())?;
        self.stream.read_exact(reply.as_flattened_mut())?;
        match i32::from_be_bytes(reply[1]) {
            0 => self.stream.read_exact(&mut read).map(|()| read),
            error => Err(io::Error::from_raw_os_error(error)),
        }
    }

    #[track_caller]
    pub fn read(&mut self, offset: u64, length: usize) -> Vec<u8> {
        self.call(READ, offset, length, &[]).unwrap()
    }

    #[track_caller]
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        self.call(WRITE, offset, data.len(), data).unwrap();
    }

    #[track_caller]
    pub fn flush(&mut self) {
        self.call(FLUSH, 0, 0, &[]).unwrap();
    }
}
