//! `plan`.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, ensure};
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::Value;
use tidecache_planner::{Cost, Input, Placement, Protocol, Tightest, cheapest, nearest, tightest};

use crate::process;

const PHASES: [&str; 4] = ["Q1", "Q2", "Q3", "Q4"];

#[derive(clap::Args)]
pub struct Args {
    /// JSON or YAML with datacenters, rtt_ms, network_price and a workload, and perhaps a plan to compare
    file: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

/// A placement, in the published optimizer's form.
#[derive(Serialize, Deserialize)]
struct Written {
    protocol: Protocol,
    m: Option<usize>,
    k: Option<usize>,
    selected_dcs: Vec<usize>,
    client_placement_info: BTreeMap<usize, BTreeMap<String, Vec<usize>>>,
}

#[derive(Deserialize)]
struct Given {
    plan: Option<Written>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Costed {
    #[serde(flatten)]
    cost: Cost,
    meets_goals: bool,
    plan: Written,
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    chosen: Costed,
    /// `None` if it has no plan within the goals.
    alternatives: BTreeMap<&'static str, Option<Costed>>,
}

impl Written {
    fn placement(self, input: &Input) -> anyhow::Result<Placement> {
        let count = self.selected_dcs.len();
        ensure!(self.m.is_none_or(|m| m == count), "plan.m: must be {count}, as selected_dcs has");
        let quorums = |client| {
            PHASES.map(|phase| {
                self.client_placement_info
                    .get(&client)
                    .and_then(|all| all.get(phase).cloned())
                    .unwrap_or_default()
            })
        };
        let quorums = (0..input.datacenters.len()).map(quorums).collect();
        let placement = Placement {
            protocol: self.protocol,
            k: self.k.unwrap_or(1),
            sites: self.selected_dcs,
            quorums,
        };
        input.check_placement(&placement)?;
        Ok(placement)
    }
}

fn costed(input: &Input, placement: Placement) -> Costed {
    let cost = input.cost(&placement);
    let Placement { protocol, k, sites, quorums } = placement;
    let named = |client: usize| {
        PHASES
            .map(String::from)
            .into_iter()
            .zip(quorums[client].clone())
            .filter(|(_, quorum)| !quorum.is_empty())
            .collect()
    };
    let client_placement_info = input.clients().map(|client| (client, named(client))).collect();
    Costed {
        cost,
        meets_goals: input.meets_goals(&cost),
        plan: Written {
            protocol,
            m: Some(sites.len()),
            k: Some(k),
            selected_dcs: sites,
            client_placement_info,
        },
    }
}

/// Of several YAML documents, it is the one with a workload.
fn document(text: &str) -> anyhow::Result<Value> {
    if text.trim_start().starts_with('{') && !text.contains("\n---") {
        // For JSON's own wording of a mistake. Only the YAML parser refuses a repeated field.
        serde_json::from_str::<IgnoredAny>(text).context("not valid JSON")?;
    }
    let mut all = tidecache_crds::manifest::documents(text)?;
    if all.len() > 1 {
        all.retain(|document| document.get("workload").is_some());
    }
    let count = all.len();
    all.pop()
        .filter(|_| count == 1)
        .with_context(|| format!("one document must have a workload, and {count} do"))
}

/// `ignore` is given each field that `T` does not have.
fn parse<T: DeserializeOwned>(
    document: &Value,
    mut ignore: impl FnMut(serde_ignored::Path),
) -> anyhow::Result<T> {
    serde_path_to_error::deserialize(serde_ignored::Deserializer::new(document, &mut ignore))
        .map_err(|error| anyhow!("{error}"))
}

fn read(file: &Path) -> anyhow::Result<(Input, Option<Placement>)> {
    let document = document(&crate::input::read_small(file)?)?;
    let mut ignored = Vec::new();
    let input = parse::<Input>(&document, |path| ignored.push(path.to_string()));
    // The published optimizer's files have more fields, so an unknown one is no error.
    ignored.retain(|field| field != "plan");
    if !ignored.is_empty() {
        eprintln!("warning: these fields are unknown, and ignored: {ignored:?}");
    }
    let input = input?;
    input.check()?;
    let given =
        parse::<Given>(&document, |_| ())?.plan.map(|plan| plan.placement(&input)).transpose()?;
    Ok((input, given))
}

fn no_plan(input: &Input) -> anyhow::Error {
    let Tightest { read_ms, write_ms, both_ms } = tightest(input, &Protocol::ALL);
    let alone = [("SLO_read", read_ms), ("SLO_write", write_ms)]
        .into_iter()
        .filter_map(|(goal, ms)| Some(format!("{goal} over {:.2}", ms?)));
    let alone: Vec<_> = alone.collect();
    let [read, write] = both_ms.unwrap_or_default();
    let remedy = if alone.is_empty() {
        format!("SLO_read over {read:.2} and SLO_write over {write:.2}")
    } else {
        alone.join(", or with ")
    };
    anyhow!("no plan meets the goals; one does with {remedy}")
}

pub fn run(Args { file, json }: Args) -> anyhow::Result<()> {
    let (input, given) = read(&file).with_context(|| file.display().to_string())?;
    let [abd, cas] = Protocol::ALL.map(|protocol| cheapest(&input, &[protocol]));
    let best = abd
        .iter()
        .chain(&cas)
        .min_by(|a, b| input.cost(a).total_cost.total_cmp(&input.cost(b).total_cost));
    let chosen = costed(&input, best.ok_or_else(|| no_plan(&input))?.clone());
    let others = [("abd", abd), ("cas", cas), ("nearest", nearest(&input, &Protocol::ALL))]
        .into_iter()
        .chain(given.map(|given| ("given", Some(given))));
    let outcome = Outcome {
        chosen,
        alternatives: others
            .map(|(name, placement)| (name, placement.map(|one| costed(&input, one))))
            .collect(),
    };
    if json { process::print_json(&outcome) } else { process::print(explain(&input, &outcome)) }
}

/// What the letters in a plan stand for.
fn legend(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Abd => {
            "\nEach of the n sites has a whole copy. A site's clients ask Q1 for the newest version,\n\
             and send values to Q2.\n"
        }
        Protocol::Cas => {
            "\nEach of the n sites has a chunk, and any k chunks give the value. A site's clients ask Q1\n\
             for the newest version, send chunks to Q2, complete a put at Q3, and get chunks from Q4.\n"
        }
    }
}

/// A length of time in the largest unit of which it has two.
fn period(seconds: f64) -> String {
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    match units.into_iter().find(|(length, _)| seconds >= 2.0 * length) {
        Some((length, unit)) => format!("{} {unit}", (10.0 * seconds / length).round() / 10.0),
        None => format!("{seconds} s"),
    }
}

fn explain(input: &Input, Outcome { chosen, alternatives }: &Outcome) -> String {
    let name = |&site: &usize| {
        Some(input.datacenters[site].name.clone())
            .filter(|name| !name.is_empty())
            .unwrap_or(site.to_string())
    };
    let names = |sites: &[usize]| Vec::from_iter(sites.iter().map(name)).join(", ");
    let code = |plan: &Written| {
        format!("{} n={} k={}", plan.protocol.name(), plan.selected_dcs.len(), plan.k.unwrap_or(1))
    };
    let mut lines = vec![format!(
        "The cheapest plan is {} on {}.\n",
        code(&chosen.plan),
        names(&chosen.plan.selected_dcs)
    )];
    for (client, quorums) in &chosen.plan.client_placement_info {
        lines.push(format!(
            "{}: {}",
            name(client),
            Vec::from_iter(
                quorums.iter().map(|(phase, sites)| format!("{phase} {}", names(sites)))
            )
            .join("; ")
        ));
    }
    lines.push(legend(chosen.plan.protocol).to_owned());
    lines.push(format!("Costs in US dollars over {}:", period(input.workload.duration)));
    lines.push(format!(
        "{:24}{:>12}{:>12}{:>12}{:>12}{:>8}{:>8}{:>8}",
        "PLAN", "TOTAL", "NETWORK", "STORAGE", "VMS", "EXTRA", "GET MS", "PUT MS"
    ));
    for (title, other) in alternatives {
        let Some(Costed { cost, meets_goals, plan }) = other else {
            lines.push(format!("{title:9}has no plan within the goals"));
            continue;
        };
        let parts =
            [cost.total_cost, cost.get_cost + cost.put_cost, cost.storage_cost, cost.vm_cost]
                .map(|usd| format!("{usd:12.6}"))
                .concat();
        let extra = 100.0 * (cost.total_cost - chosen.cost.total_cost)
            / chosen.cost.total_cost.max(f64::MIN_POSITIVE);
        // Adding zero turns -0 into 0.
        let extra = extra.round() + 0.0;
        let note = if *meets_goals { "" } else { "  misses a goal" };
        lines.push(format!(
            "{title:9}{:15}{parts}{extra:+7.0}%{:8.0}{:8.0}{note}",
            code(plan),
            cost.get_latency_ms,
            cost.put_latency_ms
        ));
    }
    lines.join("\n") + "\n"
}
