//! `advise`: a trace's hit ratio against memory, under the real eviction policies, and a manifest that follows.

mod break_even;
mod manifest;

use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{BinaryBytes, HumanCount};
use serde::Serialize;
use tidecache_api::limits::MAX_VALUE_BYTES;
use tidecache_crds::Span;
use tidecache_simulator::{eviction, trace::FixedCache};
use tidecache_store::EvictionKind;

use self::{break_even::BreakEven, manifest::Needs};
use crate::{
    parallel,
    plot::{Chart, PlotFile},
    process,
    trace::{self, Trace, sample::Sample},
    values::{parse_break_even, parse_size},
};

/// A trace with more is sampled.
const MAX_KEYS: usize = 1 << 18;
/// The sizes tried. Each is √2 times the last, and the largest holds every key.
const SIZES: i32 = 19;
/// By default, the part of the possible hits that the advice is for.
const ENOUGH: f64 = 0.95;
/// The default, S3-FIFO, is kept unless LRU's hit ratio is this much higher.
const WORTH_CHANGING: f64 = 0.002;
const USUAL_BREAK_EVEN: Span = Span(Duration::from_secs(3600));
const BAR_WIDTH: f64 = 40.0;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: Trace,
    /// The size of a value that the trace gives none for, in bytes or like 4Ki [default: the mean of the others, or 1Ki]
    #[arg(long, value_name = "N", value_parser = parse_size, conflicts_with = "size_column")]
    value_size: Option<usize>,
    /// An entry is worth its memory if it is read about this often [default: 1h, or none with --hit-ratio]
    #[arg(long, value_name = "TIME", value_parser = parse_break_even)]
    break_even: Option<Span>,
    /// The hit ratio to size for, like 0.9 or 90% [default: 95% of the highest possible]
    #[arg(long, value_name = "RATIO", value_parser = parse_ratio)]
    hit_ratio: Option<f64>,
    /// The peak requests a second, if that may call for more cohorts than the memory does
    #[arg(long, value_name = "N")]
    rate: Option<u64>,
    /// The cluster's name
    #[arg(long, default_value = "cache")]
    name: String,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plot: PlotFile,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Advice {
    requests: u64,
    /// An estimate, if `one_key_in` is above 1.
    keys: u64,
    one_key_in: u64,
    value_bytes: usize,
    entry_bytes: u64,
    curve: Vec<Point>,
    advised: Point,
    /// The size that pays, if the trace has times.
    #[serde(skip_serializing_if = "Option::is_none")]
    break_even: Option<BreakEven>,
    manifest: String,
}

/// A size, and each policy's hit ratio at it.
#[derive(Clone, Copy, PartialEq, Serialize)]
struct Point {
    bytes: u64,
    entries: u64,
    s3fifo: f64,
    lru: f64,
}

impl Point {
    fn best(&self) -> (EvictionKind, f64) {
        match self.lru > self.s3fifo + WORTH_CHANGING {
            true => (EvictionKind::Lru, self.lru),
            false => (EvictionKind::S3Fifo, self.s3fifo),
        }
    }
}

fn parse_ratio(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let ratio = number.parse().map(|number: f64| number / whole).ok();
    ratio
        .filter(|ratio| (0.0..=1.0).contains(ratio))
        .ok_or("expected 0 to 1, or a percentage like 90%")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let sample = Sample::of(args.trace.requests()?, args.value_size, MAX_KEYS)?;
    ensure!(
        sample.has_repeats,
        "no key of the trace comes twice, so no cache would hit; is the key column right?"
    );
    let [key_bytes, value_bytes] = sample.mean_bytes();
    let entry_bytes = eviction::entry_bytes(key_bytes, value_bytes)?.max(value_bytes as u64);
    if sample.value_sizes().any(|bytes| bytes > MAX_VALUE_BYTES as u64) {
        eprintln!(
            "warning: some values are over 64 MiB, which only the edge pool can cache; give the spec file's sizes to spec.edge.cohorts"
        );
    }
    let curve = curve(&sample, entry_bytes)?;
    let highest = curve.last().map_or(0.0, |point| point.best().1);
    trace::check_reads(sample.reads, (highest * sample.reads as f64).round() as u64)?;
    let wanted = args.hit_ratio.unwrap_or(ENOUGH * highest);
    let advised = *curve.iter().find(|point| point.best().1 >= wanted).with_context(|| {
        format!("no size gives that hit ratio; with every key cached it is {highest:.4}, as a key's first request misses")
    })?;
    // A break-even could hold the cluster below a hit ratio that has been asked for.
    let break_even = args.break_even.or(args.hit_ratio.is_none().then_some(USUAL_BREAK_EVEN));
    let paying = break_even.and_then(|span| break_even::size_that_pays(&sample, &curve, span));
    let needs = Needs {
        bytes: advised.bytes.max(paying.map_or(0, |point| point.bytes)),
        usual_bytes: paying.unwrap_or(advised).bytes,
        break_even,
        entry_bytes,
        requests_per_second: args.rate.unwrap_or(0),
        eviction: advised.best().0,
    };
    let manifest = manifest::write(&args.name, &needs)?;
    let break_even = paying.map(|point| BreakEven::of(&sample, point, &manifest, &needs));
    let advice = Advice {
        requests: sample.requests,
        keys: sample.kept_keys() * sample.scale(),
        one_key_in: sample.scale(),
        value_bytes,
        entry_bytes,
        curve,
        advised,
        break_even: break_even.transpose()?,
        manifest,
    };
    args.plot.write(|| [advice.chart()])?;
    if args.json { process::print_json(&advice) } else { process::print(advice.text()) }
}

fn curve(sample: &Sample, entry_bytes: u64) -> anyhow::Result<Vec<Point>> {
    let all = sample.room_for_all();
    let size = |step: i32| (all * 0.5f64.powf(f64::from(step) / 2.0)).ceil() as u64;
    let mut sizes = Vec::from_iter((0..SIZES).rev().map(size));
    sizes.dedup();
    let point = |number: usize| {
        let [s3fifo, lru] = [EvictionKind::S3Fifo, EvictionKind::Lru].map(|policy| {
            let misses = sample.misses(FixedCache::new(sizes[number] as f64, policy));
            misses.map(|misses| sample.hit_ratio(misses))
        });
        let entries = sizes[number] * sample.scale();
        Ok(Point {
            bytes: entries.saturating_mul(entry_bytes),
            entries,
            s3fifo: s3fifo?,
            lru: lru?,
        })
    };
    parallel::map(sizes.len(), point).into_iter().collect()
}

impl Advice {
    fn chart(&self) -> Chart {
        let mib = |point: &Point| point.bytes as f64 / f64::from(1 << 20);
        let line = |ratio: fn(&Point) -> f64| {
            self.curve.iter().map(move |point| (mib(point), ratio(point)))
        };
        Chart::new("Hit ratio against memory", "MiB of entries", "hit ratio")
            .log_x(2.0)
            .line("S3Fifo", line(|point| point.s3fifo))
            .line("Lru", line(|point| point.lru))
            .line("advised", [0.0, self.advised.best().1].map(|ratio| (mib(&self.advised), ratio)))
    }

    /// The chart is in comments, so that all of it can be saved and applied.
    fn text(&self) -> String {
        let Self { value_bytes, entry_bytes, advised, manifest, .. } = self;
        let [requests, keys] = [self.requests, self.keys].map(HumanCount);
        let keys = match self.one_key_in {
            1 => format!("{keys} keys"),
            scale => format!("about {keys} keys, of which one in {scale} was simulated"),
        };
        let row = |point: &Point| {
            let bar = "█".repeat((BAR_WIDTH * point.best().1).round() as usize);
            let mark = if point == advised { " ◀ advised" } else { "" };
            let [s3fifo, lru] = [point.s3fifo, point.lru].map(|ratio| 100.0 * ratio);
            let bytes = BinaryBytes(point.bytes).to_string();
            let entries = HumanCount(point.entries).to_string();
            format!("# {bytes:>11} {entries:>13} {s3fifo:6.1}% {lru:5.1}%  {bar}{mark}")
                .trim_end()
                .to_owned()
                + "\n"
        };
        format!(
            "# {requests} requests for {keys}.\n\
             # With a value of {value_bytes} bytes, an entry takes {entry_bytes}.\n#\n\
             #      MEMORY       ENTRIES  S3FIFO    LRU  HIT RATIO\n{}#\n\
             # {} gives {:.1}% hits. The cluster can grow to hold that, and a margin.\n{}{manifest}",
            String::from_iter(self.curve.iter().map(row)),
            BinaryBytes(advised.bytes),
            100.0 * advised.best().1,
            self.break_even.as_ref().map(BreakEven::text).unwrap_or_default(),
        )
    }
}
