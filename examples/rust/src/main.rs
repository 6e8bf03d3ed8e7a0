//! A service that keeps its slow results in Tidecache.

use std::{
    env,
    time::{Duration, Instant},
};

use tidecache_client::{Access, Client, Error};

async fn shoreline(cache: &Client, place: &str) -> Result<String, Error> {
    let key = format!("shoreline:{place}");
    if let Some(entry) = cache.get(key.clone()).await? {
        return Ok(String::from_utf8_lossy(&entry.value).into_owned());
    }
    tokio::time::sleep(Duration::from_secs(1)).await; // the slow part
    let value = format!("the shoreline of {place}");
    cache.put(key, value.clone(), Some(Duration::from_secs(60))).await?;
    Ok(value)
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let address = env::var("TIDECACHE_ADDRESS").unwrap_or("127.0.0.1:7400".to_owned());
    let access = Access { password: env::var("TIDECACHE_PASSWORD").ok(), ..Access::default() };
    let cache = Client::connect_with(&address, &access).await?;
    for _ in 0..2 {
        let started = Instant::now();
        println!("{} in {:.3?}", shoreline(&cache, "Huron").await?, started.elapsed());
    }
    Ok(())
}
