//! A server that speaks RESP, by its URL.

use std::{fmt, time::Duration};

use anyhow::{Context, anyhow};
use redis::Connection;
use url::Url;

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, PartialEq)]
pub struct Server(Url);

/// The address alone, since the URL may have a password.
impl fmt::Display for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(
            formatter,
            "{}:{}",
            self.0.host_str().unwrap_or_default(),
            self.0.port().unwrap_or(6379)
        )
    }
}

impl Server {
    pub fn at(text: &str, password: Option<&str>) -> anyhow::Result<Self> {
        let is_redis = |url: &Url| matches!(url.scheme(), "redis" | "rediss") && url.has_host();
        let mut url = Url::parse(text)
            .ok()
            .filter(is_redis)
            .context("it must be redis://HOST or rediss://HOST")?;
        if url.password().is_none() {
            let escaped = password.map(|password| password.replace('%', "%25"));
            url.set_password(escaped.as_deref())
                .map_err(|()| anyhow!("it can have no password"))?;
        }
        let server = Self(url);
        let has_database = server.database().is_some() || server.0.path().len() <= 1;
        has_database.then_some(server).context("its database must be a number")
    }

    pub fn database(&self) -> Option<u32> {
        self.0.path().strip_prefix('/')?.parse().ok()
    }

    pub fn in_database(&self, database: u32) -> Self {
        let mut url = self.0.clone();
        url.set_path(&format!("/{database}"));
        Self(url)
    }

    /// Another node of its cluster. An empty host is its own.
    pub fn moved_to(&self, host: &str, port: u16) -> anyhow::Result<Self> {
        let mut url = self.0.clone();
        match host {
            "" => {}
            _ if host.contains(':') => url.set_host(Some(&format!("[{host}]")))?,
            _ => url.set_host(Some(host))?,
        }
        url.set_port(Some(port)).map_err(|()| anyhow!("{host} can have no port"))?;
        Ok(Self(url))
    }

    pub fn connect(&self) -> anyhow::Result<Connection> {
        let connect = || {
            let connection =
                redis::Client::open(self.0.as_str())?.get_connection_with_timeout(TIMEOUT)?;
            connection.set_read_timeout(Some(TIMEOUT))?;
            connection.set_write_timeout(Some(TIMEOUT))?;
            redis::RedisResult::Ok(connection)
        };
        connect().map_err(|error| anyhow!("cannot connect to {self}: {error}"))
    }

    /// The fields of one section of `INFO`.
    pub fn info(&self, section: &str) -> anyhow::Result<Vec<(String, String)>> {
        let text = redis::cmd("INFO").arg(section).query::<String>(&mut self.connect()?);
        let text = text.map_err(|error| anyhow!("{self} does not answer INFO: {error}"))?;
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Ok(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }
}
