//! A TCP proxy that makes a near server seem far, slow, stalled or gone.

use std::{
    io::{self, Read, Write},
    net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

/// Holds back the first byte of each reply. It stops listening when it is dropped.
pub struct Proxy {
    pub address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    is_down: AtomicBool,
    is_stalled: AtomicBool,
    has_ended: AtomicBool,
    reply_bytes: AtomicU64,
    /// Bytes a second for all replies together, or 0. Whoever holds it has the link.
    rate: Mutex<u64>,
}

impl Proxy {
    pub fn start(host: IpAddr, server: SocketAddr, delay: Duration) -> Self {
        let listener = TcpListener::bind((host, 0)).unwrap();
        let state = Arc::<State>::default();
        let proxy = Self { address: listener.local_addr().unwrap(), state: state.clone() };
        thread::spawn(move || {
            for client in
                listener.incoming().flatten().take_while(|_| !state.has_ended.load(SeqCst))
            {
                let state = state.clone();
                thread::spawn(move || relay(&client, server, delay, &state));
            }
        });
        proxy
    }

    /// While it is down, it closes each connection that is used.
    pub fn set_down(&self, is_down: bool) {
        self.state.is_down.store(is_down, SeqCst);
    }

    /// What is sent during a stall arrives after it, even if its sender is dead by then.
    pub fn set_stalled(&self, is_stalled: bool) {
        self.state.is_stalled.store(is_stalled, SeqCst);
    }

    pub fn throttle(&self, bytes_per_second: u64) {
        *self.state.rate.lock().unwrap() = bytes_per_second;
    }

    /// All that the server has sent, with its headers.
    pub fn reply_bytes(&self) -> u64 {
        self.state.reply_bytes.load(SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.has_ended.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn relay(client: &TcpStream, server: SocketAddr, delay: Duration, state: &State) -> io::Result<()> {
    let server = &TcpStream::connect(server)?;
    let is_reply_due = AtomicBool::new(false);
    let pump = |mut from: &TcpStream, mut to: &TcpStream, before_write: &dyn Fn(u64)| {
        let mut buffer = vec![0; 256 << 10];
        let _ = to.set_nodelay(true);
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            before_write(count as u64);
            while state.is_stalled.load(SeqCst) && !state.has_ended.load(SeqCst) {
                thread::sleep(Duration::from_millis(5));
            }
            if state.is_down.load(SeqCst) || to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    };
    thread::scope(|scope| {
        scope.spawn(|| pump(client, server, &|_| is_reply_due.store(true, SeqCst)));
        pump(server, client, &|bytes| {
            if is_reply_due.swap(false, SeqCst) {
                thread::sleep(delay);
            }
            state.reply_bytes.fetch_add(bytes, SeqCst);
            let rate = state.rate.lock().unwrap();
            thread::sleep(Duration::from_micros(
                (bytes * 1_000_000).checked_div(*rate).unwrap_or(0),
            ));
        });
    });
    Ok(())
}
