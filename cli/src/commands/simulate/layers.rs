//! `simulate layers`.

use tidecache_simulator::layers::{self, Experiment, Outcome};

use crate::{
    plot::{Chart, PlotFile},
    process,
};

#[derive(clap::Args)]
pub struct Args {
    /// Decides which blocks are read
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print the result as JSON, with each rack's split over time
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plot: PlotFile,
}

pub fn run(Args { seed, json, plot }: Args) -> anyhow::Result<()> {
    let outcomes = Experiment::ALL.map(|experiment| layers::compare(experiment, seed));
    plot.write(|| outcomes.iter().map(chart))?;
    if json {
        return process::print_json(&outcomes);
    }
    let row = |Outcome {
                   experiment,
                   adaptive_ms,
                   even_ms,
                   lending_even_ms,
                   best_fixed_ms,
                   best_fixed_percent,
                   ..
               }: &Outcome| {
        let [gain, gap] = [1.0 - adaptive_ms / even_ms, adaptive_ms / best_fixed_ms - 1.0]
            .map(|part| 100.0 * part);
        format!(
            "{experiment:14}{adaptive_ms:12.3}{even_ms:10.3}{gain:7.1}%{lending_even_ms:12.3}{best_fixed_ms:15.3}{best_fixed_percent:5}%{gap:+7.1}%\n"
        )
    };
    let header =
        "EXPERIMENT     ADAPTIVE MS  50/50 MS    GAIN  LENDING MS  BEST FIXED MS    AT     GAP\n";
    process::print(header.to_owned() + &outcomes.iter().map(row).collect::<String>())
}

fn chart(Outcome { experiment, near_percents, .. }: &Outcome) -> Chart {
    let racks = near_percents.first().map_or(0, |racks| racks.len());
    (0..racks).fold(Chart::new(experiment, "% of the run", "near layer, %"), |chart, rack| {
        let percents = near_percents.iter().map(|racks| racks[rack] as f64);
        chart.line(format!("rack {rack}"), (1..).map(f64::from).zip(percents))
    })
}
