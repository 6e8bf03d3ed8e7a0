//! Sites, the network between them, and a clock that jumps to the next timer.

use std::{
    collections::BTreeMap,
    io,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures::{
    FutureExt,
    channel::oneshot,
    future::{BoxFuture, Either, select},
};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_geo::{Network, Replica, Request, Response, Retention, Shortcut, Table};

pub const SITES: usize = 6;
const RETENTION: Retention = Retention { versions: 2, period: Duration::from_millis(100) };
const ROUND_TRIP: Duration = Duration::from_millis(60);

#[derive(Default)]
struct Memory(BTreeMap<Vec<u8>, Vec<u8>>);

impl Table for Memory {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).cloned())
    }

    fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        match value {
            Some(value) => self.0.insert(key.to_vec(), value.to_vec()),
            None => self.0.remove(key),
        };
        Ok(())
    }

    fn keys(&self, from: &[u8], most: usize) -> io::Result<Vec<Vec<u8>>> {
        Ok(self.0.range(from.to_vec()..).take(most).map(|(key, _)| key.clone()).collect())
    }
}

enum Event {
    Wake(oneshot::Sender<()>),
    /// A request arrives at a site. It is carried out even if its sender has gone.
    Arrive(usize, Box<Request>, oneshot::Sender<Response>),
}

struct Site {
    table: Memory,
    /// `None` while it is down.
    replica: Option<Replica>,
    is_cut_off: bool,
}

struct State {
    now: Duration,
    rng: StdRng,
    shortcut: Option<Shortcut>,
    events: BTreeMap<(Duration, u64), Event>,
    sites: Vec<Site>,
}

#[derive(Clone)]
pub struct World(Arc<Mutex<State>>);

/// The network as one site has it.
pub struct Link(World, usize);

impl State {
    fn schedule(&mut self, after: Duration, event: Event) {
        let order = self.rng.random();
        self.events.insert((self.now + after, order), event);
    }

    /// Most messages are quick, some are slow, and a few come after their request has ended.
    fn delay(&mut self) -> Duration {
        let longest_ms = [30, 30, 30, 30, 30, 30, 30, 30, 400, 2000][self.rng.random_range(0..10)];
        Duration::from_micros(self.rng.random_range(1..1000 * longest_ms))
    }

    fn start(&mut self, number: usize) {
        let site = &mut self.sites[number];
        site.replica = Replica::open(&mut site.table, number as u64, RETENTION).ok();
        site.replica.iter_mut().for_each(|replica| replica.shortcut = self.shortcut);
    }

    fn step(&mut self) {
        let ((at, _), event) = self.events.pop_first().expect("every wait has a timer");
        self.now = at;
        match event {
            Event::Wake(waiter) => _ = waiter.send(()),
            Event::Arrive(number, request, sender) => {
                let Site { table, replica: Some(replica), .. } = &mut self.sites[number] else {
                    return;
                };
                let _ = replica.handle(table, *request, at).map(|reply| sender.send(reply));
                if self.rng.random_bool(0.05) {
                    let _ = replica.collect(table, None, at);
                }
            }
        }
    }
}

impl World {
    pub fn new(seed: u64, shortcut: Option<Shortcut>) -> Self {
        let sites = (0..SITES)
            .map(|_| Site { table: Memory::default(), replica: None, is_cut_off: false })
            .collect();
        let mut state = State {
            now: Duration::from_secs(1),
            rng: StdRng::seed_from_u64(seed),
            shortcut,
            events: BTreeMap::new(),
            sites,
        };
        (0..SITES).for_each(|site| state.start(site));
        Self(Arc::new(state.into()))
    }

    pub fn link(&self, site: usize) -> Link {
        Link(self.clone(), site)
    }

    pub fn now(&self) -> Duration {
        self.0.lock().now
    }

    pub fn with_random<T>(&self, draw: impl FnOnce(&mut StdRng) -> T) -> T {
        draw(&mut self.0.lock().rng)
    }

    pub fn run<T>(&self, main: impl Future<Output = T>) -> T {
        let mut main = pin!(main);
        loop {
            match main.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(done) => return done,
                Poll::Pending => self.0.lock().step(),
            }
        }
    }

    pub async fn pause(&self, longest_ms: u64) {
        self.link(0)
            .sleep(Duration::from_micros(
                self.with_random(|rng| rng.random_range(1..1000 * longest_ms)),
            ))
            .await;
    }

    /// One time in three, it may drop the work part of the way through.
    pub async fn unless_cut_short<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        if self.with_random(|rng| rng.random_bool(2.0 / 3.0)) {
            return Some(work.await);
        }
        match select(pin!(work), pin!(self.pause(500))).await {
            Either::Left((done, _)) => Some(done),
            Either::Right(_) => None,
        }
    }

    /// Crashes or cuts off one site at a time, and now and then crashes them all.
    pub async fn cause_faults(&self, count: usize) {
        for _ in 0..count {
            self.pause(2000).await;
            let (victim, kind) =
                self.with_random(|rng| (rng.random_range(0..SITES), rng.random_range(0..10)));
            for (_, site) in self
                .0
                .lock()
                .sites
                .iter_mut()
                .enumerate()
                .filter(|(number, _)| kind == 0 || *number == victim)
            {
                if kind < 5 { site.replica = None } else { site.is_cut_off = true }
            }
            self.pause(2000).await;
            let mut state = self.0.lock();
            (0..SITES).for_each(|site| state.start(site));
            state.sites[victim].is_cut_off = false;
        }
    }
}

impl Network for Link {
    fn call(&self, site: &str, request: Request) -> BoxFuture<'static, Option<Response>> {
        let mut state = self.0.0.lock();
        let (sender, reply) = oneshot::channel();
        let to = site.parse().expect("sites are numbers");
        let is_lost = state.rng.random_bool(0.02)
            || (to != self.1 && [to, self.1].iter().any(|&end| state.sites[end].is_cut_off));
        let [there, back] = [(); 2].map(|()| state.delay());
        if !is_lost {
            state.schedule(there, Event::Arrive(to, request.into(), sender));
        }
        drop(state);
        self.sleep(there + back).then(|()| reply.map(Result::ok)).boxed()
    }

    fn round_trip(&self, _: &str) -> Option<Duration> {
        Some(ROUND_TRIP)
    }

    fn sleep(&self, time: Duration) -> BoxFuture<'static, ()> {
        let (waker, woken) = oneshot::channel();
        self.0.0.lock().schedule(time, Event::Wake(waker));
        woken.map(drop).boxed()
    }

    fn random(&self) -> u64 {
        self.0.with_random(|rng| rng.random_range(2..u64::MAX))
    }
}
