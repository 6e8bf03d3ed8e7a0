//! Load over RESP in which every read is checked.

use std::{
    collections::HashSet,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

const WORKERS: usize = 4;
const KEYS: usize = 1000;
const PAUSE: Duration = Duration::from_millis(2);
/// A checker ends by itself even if the test forgets it.
const LONGEST_RUN: Duration = Duration::from_secs(900);

/// A connection to a Redis server.
pub struct Resp(BufReader<TcpStream>);

impl Resp {
    pub fn connect(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(
            &address.parse().map_err(io::Error::other)?,
            Duration::from_secs(2),
        )?;
        stream.set_read_timeout(Some(Duration::from_secs(20)))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// The reply's first line, or a string's contents.
    pub fn ask(&mut self, request: &str) -> io::Result<String> {
        self.0.get_mut().write_all(format!("{request}\r\n").as_bytes())?;
        let mut line = String::new();
        if self.0.read_line(&mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let Some(Ok(length)) = line.trim().strip_prefix('$').map(str::parse::<u64>) else {
            return Ok(line.trim().to_owned());
        };
        line.clear();
        self.0.by_ref().take(length + 2).read_to_string(&mut line)?;
        Ok(line.trim().to_owned())
    }
}

/// What has happened since it was last taken.
#[derive(Debug, Default)]
pub struct Tally {
    pub requests: u64,
    /// Error replies.
    pub failed: u64,
    /// Connections that closed or could not be opened.
    pub disconnects: u64,
    pub stale: u64,
    /// Misses of keys whose write had been acknowledged.
    pub lost: u64,
    pub longest_wait: Duration,
}

/// Each key has one writer, which gives it rising numbers.
pub struct Checker {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
}

struct Shared {
    address: String,
    password: Option<String>,
    acknowledged: Vec<AtomicU64>,
    /// A write that failed may take effect at any later time.
    in_doubt: Mutex<HashSet<(usize, u64)>>,
    tally: Mutex<Tally>,
    has_ended: AtomicBool,
}

impl Checker {
    /// Returns once every key has been written.
    pub fn start(address: impl ToString, password: Option<String>) -> Self {
        let shared = Arc::new(Shared {
            address: address.to_string(),
            password,
            acknowledged: (0..KEYS).map(|_| AtomicU64::new(0)).collect(),
            in_doubt: Mutex::default(),
            tally: Mutex::default(),
            has_ended: AtomicBool::new(false),
        });
        let start = |worker| {
            let shared = shared.clone();
            thread::spawn(move || shared.work(worker))
        };
        let checker = Self { workers: (0..WORKERS).map(start).collect(), shared };
        crate::until("all are written", || {
            checker.shared.acknowledged.iter().all(|n| n.load(SeqCst) > 0).then_some(())
        });
        checker
    }

    pub fn address(&self) -> &str {
        &self.shared.address
    }

    /// Reads every key once more, and checks that no read so far was stale.
    #[track_caller]
    pub fn take(&self, what: &str) -> Tally {
        let mut connection = None;
        (0..KEYS).for_each(|key| {
            crate::until("a read is answered", || self.shared.read(&mut connection, key))
        });
        let tally = std::mem::take(&mut *self.shared.tally.lock().unwrap());
        println!("{what}: {tally:.1?}");
        assert_eq!(tally.stale, 0, "{what}");
        tally
    }
}

impl Drop for Checker {
    fn drop(&mut self) {
        self.shared.has_ended.store(true, SeqCst);
        self.workers.drain(..).for_each(|worker| drop(worker.join()));
    }
}

impl Shared {
    fn work(&self, worker: usize) {
        let mut connection = None;
        let started = Instant::now();
        for number in
            (1..).take_while(|_| !self.has_ended.load(SeqCst) && started.elapsed() < LONGEST_RUN)
        {
            // After the first pass, writes are rare enough for a lost one to be noticed.
            let pass = (KEYS / WORKERS) as u64;
            if number <= pass || number % 9 == 0 {
                let key = (number % pass) as usize * WORKERS + worker;
                match self.ask(&mut connection, &format!("SET checked:{key} {number}")) {
                    Some(_) => self.acknowledged[key].store(number, SeqCst),
                    None => _ = self.in_doubt.lock().unwrap().insert((key, number)),
                }
            }
            self.read(&mut connection, (number as usize * 7 + worker * 251) % KEYS);
            thread::sleep(PAUSE);
        }
    }

    fn read(&self, connection: &mut Option<Resp>, key: usize) -> Option<()> {
        let floor = self.acknowledged[key].load(SeqCst);
        let reply = self.ask(connection, &format!("GET checked:{key}"))?;
        let mut tally = self.tally.lock().unwrap();
        match reply.parse::<u64>() {
            Ok(number) => {
                tally.stale += u64::from(
                    number < floor && !self.in_doubt.lock().unwrap().contains(&(key, number)),
                )
            }
            Err(_) => tally.lost += u64::from(floor > 0),
        }
        Some(())
    }

    fn ask(&self, connection: &mut Option<Resp>, request: &str) -> Option<String> {
        let open = || {
            let mut opened = Resp::connect(&self.address)?;
            self.password
                .as_ref()
                .map(|password| opened.ask(&format!("AUTH {password}")))
                .transpose()?;
            Ok(opened)
        };
        let started = Instant::now();
        let reply = connection
            .take()
            .map_or_else(open, Ok)
            .and_then(|mut open| open.ask(request).inspect(|_| *connection = Some(open)));
        let mut tally = self.tally.lock().unwrap();
        tally.requests += 1;
        tally.longest_wait = tally.longest_wait.max(started.elapsed());
        match reply {
            Ok(reply) if !reply.starts_with('-') => return Some(reply),
            Ok(_) => tally.failed += 1,
            Err(_) => tally.disconnects += 1,
        }
        None
    }
}
