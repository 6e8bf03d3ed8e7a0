//! `import`: finds the servers and the databases to copy, and scans them.

mod copy;
mod server;

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use redis::Value;

use self::{copy::Counts, server::Server};

/// The keys that are copied together.
const BATCH_KEYS: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// The server to copy, as redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE] or rediss://. With no
    /// database, all are copied. Of a Redis Cluster, name any node
    source: String,
    /// The cluster's port for Redis clients, in the same form. With no database, each key keeps its own
    #[arg(long, default_value = "redis://127.0.0.1:6379")]
    to: String,
    /// The source's password, if its URL has none
    #[arg(long, env = "REDISCLI_AUTH", hide_env_values = true)]
    source_password: Option<String>,
    /// The cluster's password or a tenant's, if --to has none
    #[arg(long, env = "TIDECACHE_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// Print the counts as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let json = args.json;
    let counts = tokio::task::spawn_blocking(move || import(&args)).await??;
    let Counts { copied, already_there, expired, unsupported, failed, .. } = counts;
    crate::process::print(match json {
        true => format!("{}\n", serde_json::to_string(&counts)?),
        false => format!(
            "copied {copied} keys; {already_there} were here already, {expired} went meanwhile, \
             {unsupported} are streams or modules' types, and {failed} failed\n"
        ),
    })?;
    match counts.first_failure {
        Some(failure) => bail!("{failed} keys were not copied; the first, {failure}"),
        None => Ok(()),
    }
}

fn import(args: &Args) -> anyhow::Result<Counts> {
    let source =
        Server::at(&args.source, args.source_password.as_deref()).context("the source's URL")?;
    let target = Server::at(&args.to, args.password.as_deref()).context("--to")?;
    if target.info("server")?.iter().all(|(name, _)| name != "tidecache_version") {
        bail!("{target} is not Tidecache; name the cluster with --to");
    }
    let mut parts = Vec::new();
    for node in primaries(&source)? {
        for (database, keys) in databases(&node)? {
            parts.extend(
                source
                    .database()
                    .is_none_or(|it| it == database)
                    .then(|| (node.in_database(database), database, keys)),
            );
        }
    }
    if target.database().is_some() && parts.iter().any(|part| part.1 != parts[0].1) {
        bail!(
            "the source has several databases, and --to names one; name one in the source's URL too"
        );
    }
    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} keys, {eta} left")?;
    let bar = ProgressBar::new(parts.iter().map(|part| part.2).sum());
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    let mut counts = Counts::default();
    for (node, database, _) in parts {
        let mut from = node.connect()?;
        let mut to = target.in_database(target.database().unwrap_or(database)).connect()?;
        let mut cursor = 0;
        loop {
            let mut scan = redis::cmd("SCAN");
            let page = scan.arg(cursor).arg("COUNT").arg(10 * BATCH_KEYS).query(&mut from);
            let keys: Vec<Vec<u8>>;
            (cursor, keys) = page.with_context(|| format!("cannot scan {node}"))?;
            for keys in keys.chunks(BATCH_KEYS) {
                let copied = copy::batch(keys, &mut from, &mut to, &mut counts);
                copied.with_context(|| {
                    format!("cannot go on from {node} to {target}, after {} keys", counts.copied)
                })?;
                bar.inc(keys.len() as u64);
            }
            if cursor == 0u64 {
                break;
            }
        }
    }
    Ok(counts)
}

/// The server itself, or every primary of its cluster.
fn primaries(server: &Server) -> anyhow::Result<Vec<Server>> {
    if !server.info("cluster")?.contains(&("cluster_enabled".into(), "1".into())) {
        return Ok(vec![server.clone()]);
    }
    let ranges: Vec<Vec<Value>> =
        redis::cmd("CLUSTER").arg("SLOTS").query(&mut server.connect()?)?;
    let mut nodes = Vec::new();
    for range in ranges {
        let Some(Value::Array(primary)) = range.get(2) else {
            bail!("{server} gives a range with no primary")
        };
        let [Value::BulkString(host), Value::Int(port), ..] = &primary[..] else {
            bail!("{server} gives a primary with no address");
        };
        let node = server.moved_to(str::from_utf8(host)?, u16::try_from(*port)?)?;
        if !nodes.contains(&node) {
            nodes.push(node);
        }
    }
    Ok(nodes)
}

/// Each database that has keys, with their number. `INFO` shows them as `db0:keys=5,expires=0`.
fn databases(server: &Server) -> anyhow::Result<Vec<(u32, u64)>> {
    let database = |(name, figures): &(String, String)| {
        let keys = figures.strip_prefix("keys=")?.split(',').next()?.parse().ok()?;
        Some((name.strip_prefix("db")?.parse().ok()?, keys))
    };
    Ok(server.info("keyspace")?.iter().filter_map(database).collect())
}
