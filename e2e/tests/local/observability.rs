use std::{
    fs,
    io::{BufRead, BufReader, Write},
    process::{Command, Stdio},
};

use serde_json::{Value, json};
use tidecache_e2e::{Dev, Run, http, repository};

#[test]
#[ignore = "needs promtool: run e2e/run"]
fn promtool_accepts_the_metrics_the_rules_and_the_dashboards_queries_which_name_real_metrics() {
    let dev = crate::objects::on_folders(json!({}), json!({}), "");
    let metrics = tidecache_e2e::until("the hit curve is measured", || {
        let text = http::call(dev.address("admin"), "GET /metrics", b"").ok().text();
        text.contains("tidecache_hit_curve{").then_some(text)
    });
    let promtool = |args: &str, input: &str| {
        Command::new("promtool")
            .current_dir(repository(""))
            .args(args.split(' '))
            .attempt(input)
            .unwrap()
    };
    promtool("check metrics", &metrics);
    assert!(
        metrics.contains("\ntidecache_cohort_slots{pool=\"edge\",cohort=\"demo-edge-0\"} 16384"),
        "{metrics}"
    );
    promtool("test rules e2e/alerts-test.yaml", "");

    let read = |path: &str| fs::read_to_string(repository(path)).unwrap();
    let alerts = read("charts/tidecache/files/alerts.yaml");
    let dashboard = read("charts/tidecache/files/dashboard.json");
    let panels = dashboard.parse::<Value>().unwrap()["panels"].take();
    let targets =
        panels.as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rule = |(n, target): (usize, &Value)| json!({"record": format!("panel{n}"), "expr": target["expr"].as_str().unwrap().replace("$__rate_interval", "1m")});
    let queries = json!({"groups": [{"name": "dashboard", "rules": Vec::from_iter(targets.enumerate().map(rule))}]});
    for rules in [&alerts, &queries.to_string()] {
        promtool("check rules /dev/stdin", rules);
        let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        for name in words.filter(|word| word.starts_with("tidecache_")) {
            assert!(
                metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)),
                "there is no {name}"
            );
        }
    }
    let manual = read("docs/operations.md");
    for alert in alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(manual.contains(&format!("`{alert}`")), "the runbook lacks {alert}");
    }
}

#[test]
#[ignore = "needs Python's opentelemetry-proto: run e2e/run"]
fn a_collector_gets_changes_of_the_ring_and_the_calls_of_sampled_traces() {
    let mut collector = Command::new("python3");
    let mut collector = collector
        .arg(repository("e2e/python/collector.py"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(collector.stdout.take().unwrap()).lines().map(Result::unwrap);
    let environment = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", lines.next().unwrap()),
        ("OTEL_BSP_SCHEDULE_DELAY", "100".into()),
    ];
    let dev = Dev::start_with(crate::binary(), "{}", |dev| dev.envs(environment));
    writeln!(collector.stdin.take().unwrap(), "{}", dev.address("grpc")).unwrap();
    assert_eq!(
        Vec::from_iter(lines),
        ["founding False ", "tidecache.v1.Cache/Batch True b7ad6b7169203301"]
    );
    assert!(collector.wait().unwrap().success());
}
