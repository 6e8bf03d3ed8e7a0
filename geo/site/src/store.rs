//! The replica, on a thread of its own. All that is waiting goes into one transaction, which is
//! synced before any of it is answered.

use std::{
    io,
    path::Path,
    time::{Duration, SystemTime},
};

use redb::{Database, ReadableTable, TableDefinition};
use tidecache_geo::{Replica, Retention, Table};
use tokio::sync::{mpsc, oneshot};

const FILE: &str = "geo-v1.redb";
const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("geo");
const CACHE_BYTES: usize = 64 << 20;
const MAX_WAITING: usize = 256;

pub struct Open<'t> {
    table: redb::Table<'t, &'static [u8], &'static [u8]>,
    has_changed: bool,
}

/// A job returns what to do once its changes are on disk.
type Job = Box<dyn FnOnce(&Replica, &mut Open) -> io::Result<Box<dyn FnOnce()>> + Send>;

#[derive(Clone)]
pub struct Store {
    jobs: mpsc::Sender<Job>,
    pub disk: u64,
}

impl Table for Open<'_> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.table.get(key).map_err(io::Error::other)?.map(|value| value.value().to_vec()))
    }

    fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        self.has_changed = true;
        match value {
            Some(value) => self.table.insert(key, value).map(drop),
            None => self.table.remove(key).map(drop),
        }
        .map_err(io::Error::other)
    }

    fn keys(&self, from: &[u8], most: usize) -> io::Result<Vec<Vec<u8>>> {
        let entries = self.table.range(from..).map_err(io::Error::other)?.take(most);
        entries.map(|entry| Ok(entry.map_err(io::Error::other)?.0.value().to_vec())).collect()
    }
}

fn transact<T>(
    database: &Database,
    work: impl FnOnce(&mut Open) -> io::Result<T>,
) -> io::Result<T> {
    let transaction = database.begin_write().map_err(io::Error::other)?;
    let mut open = Open {
        table: transaction.open_table(TABLE).map_err(io::Error::other)?,
        has_changed: false,
    };
    let done = work(&mut open)?;
    let has_changed = open.has_changed;
    drop(open);
    if has_changed {
        transaction.commit().map_err(io::Error::other)
    } else {
        transaction.abort().map_err(io::Error::other)
    }
    .map(|()| done)
}

pub fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Store {
    /// This blocks. The receiver gets the error that ends the store: memory may by then be ahead of
    /// the disk.
    pub fn open(
        folder: &Path,
        retention: Retention,
    ) -> io::Result<(Self, oneshot::Receiver<io::Error>)> {
        std::fs::create_dir_all(folder)?;
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .create(folder.join(FILE))
            .map_err(io::Error::other)?;
        std::fs::File::open(folder)?.sync_all()?;
        // So many bits survive any JSON tool that a plan passes through.
        let replica = transact(&database, |table| {
            Replica::open(table, rand::random::<u64>() >> 11, retention)
        })?;
        let (jobs, mut waiting) = mpsc::channel::<Job>(MAX_WAITING);
        let (failed, failure) = oneshot::channel();
        let disk = replica.disk;
        std::thread::spawn(move || {
            let mut batch = Vec::new();
            while waiting.blocking_recv_many(&mut batch, MAX_WAITING) > 0 {
                match transact(&database, |table| {
                    batch.drain(..).map(|job| job(&replica, table)).collect::<io::Result<Vec<_>>>()
                }) {
                    Ok(answers) => answers.into_iter().for_each(|answer| answer()),
                    Err(error) => return drop(failed.send(error)),
                }
            }
        });
        Ok((Self { jobs, disk }, failure))
    }

    /// `None` if the store has failed.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Replica, &mut Open) -> io::Result<T> + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        let job: Job = Box::new(|replica, table| {
            work(replica, table)
                .map(|done| Box::new(|| drop(answer.send(done))) as Box<dyn FnOnce()>)
        });
        self.jobs.send(job).await.ok()?;
        answered.await.ok()
    }

    /// One pass over all records.
    pub async fn collect(&self) {
        let mut cursor = None;
        while let Some(Some(next)) =
            self.run(move |replica, table| replica.collect(table, cursor, now())).await
        {
            cursor = Some(next);
        }
    }
}
