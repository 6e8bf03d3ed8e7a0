//! Frameworks with their defaults, a password and database 1, while the cluster splits and merges.
//!
//! Each program in `e2e/frameworks` prints `started`, and then checks its libraries round after
//! round until its standard input closes.

use std::{process::Command, time::Duration};

use serde_json::json;
use tidecache_e2e::{CLIENT_KEYS, Dev, Run, is_full_run, repository, secret, spare_port, until};

use crate::{clients::under_churn_with, differential::Peer};

fn run(programs: impl FnOnce(&Dev) -> Vec<Command>) {
    // Some memcached clients cannot sign in. They get a tenant's own port.
    let open_port = spare_port().local_addr().unwrap().port();
    let spec = |cohorts: &str| {
        let tenants =
            format!("[{{name: open, memcachedPort: {open_port}, credentialsSecret: open}}]");
        let spec = format!(
            "{{cohorts: {cohorts}, security: {{credentialsSecret: clients}}, tenants: {tenants}}}"
        );
        [
            spec,
            secret("clients", json!({"password": CLIENT_KEYS[1]})),
            secret("open", json!({"password": "unused"})),
        ]
        .concat()
    };
    let programs = |dev: &Dev| {
        let mut programs = programs(dev);
        for program in &mut programs {
            program
                .env("PASSWORD", CLIENT_KEYS[1])
                .env("OPEN_MEMCACHED_ADDRESS", format!("127.0.0.1:{open_port}"));
            program
                .env("REDIS_URL", format!("redis://:{}@{}/1", CLIENT_KEYS[1], dev.address("resp")));
        }
        programs
    };
    under_churn_with(spec, programs, |_| std::thread::sleep(Duration::from_millis(50)));
}

fn script(interpreter: &str, file: &str) -> Command {
    let mut command = Command::new(interpreter);
    command.arg(repository("e2e/frameworks").join(file));
    command
}

#[test]
#[ignore = "needs Python's, Node's and Go's libraries: run e2e/run"]
fn python_node_and_go() {
    run(|dev| {
        let go = dev.folder.path().join("frameworks");
        let mut build = Command::new("go");
        build
            .current_dir(repository("e2e/go/frameworks"))
            .args(["build", "-buildvcs=false", "-o"])
            .arg(&go)
            .succeed();
        vec![script("python3", "python.py"), script("node", "node.cjs"), Command::new(go)]
    });
}

#[test]
#[ignore = "needs PHP, Ruby and Maven: run e2e/run with E2E_FULL"]
fn php_ruby_and_java() {
    if !is_full_run() {
        return eprintln!(
            "*** SKIPPED: the PHP, Ruby and Java libraries run only with E2E_FULL ***"
        );
    }
    run(|dev| {
        let classes = dev.folder.path().join("classes");
        let mut maven = Command::new("mvn");
        maven
            .args(["-q", "-B", "dependency:copy-dependencies", "-f"])
            .arg(repository("e2e/frameworks/pom.xml"));
        maven.arg(format!("-DoutputDirectory={}", classes.display())).succeed();
        let mut java = script("java", "Frameworks.java");
        java.env("CLASSPATH", classes.join("*"));
        vec![script("php", "php.php"), script("ruby", "ruby.rb"), java]
    });
}

#[test]
#[ignore = "needs Redis's tools: run e2e/run"]
fn redis_cli_and_redis_benchmark() {
    let dev = crate::dev("{cohorts: {min: 2}}");
    let url = format!("redis://{}", dev.address("resp"));
    let tool = |line: &str| {
        let mut words = line.split(' ');
        Command::new(words.next().unwrap()).args(["-u", &url]).args(words).succeed()
    };
    let rates = tool("redis-benchmark -q -n 500");
    assert!(rates.contains("LRANGE_600") && rates.contains("MSET (10 keys)"), "{rates}");
    let largest = tool("redis-cli --memkeys");
    assert!(largest.contains("Biggest   list found '\"mylist\"'"), "{largest}");
    // It prints until it is stopped: two lines of headings, and then a row for each interval.
    let mut watcher = Command::new("timeout");
    watcher.args(["1", "stdbuf", "-oL", "redis-cli", "-u", &url, "--stat", "-i", "0.1"]);
    let rows = String::from_utf8(watcher.output().unwrap().stdout).unwrap();
    let row = Vec::from_iter(rows.lines().nth(2).expect(&rows).split_whitespace());
    assert!(row[0].parse::<u32>().unwrap() < 10 && row[3] == "0", "keys and blocked: {rows}");
    assert!(row[4].parse::<u32>().unwrap() > 5000, "requests: {rows}");
}

#[test]
#[ignore = "needs the Prometheus exporter for Redis: run e2e/run"]
fn the_prometheus_exporter_reads_true_figures() {
    let spec = "{security: {credentialsSecret: clients}}";
    let dev = crate::dev(&[spec, &secret("clients", json!({"password": CLIENT_KEYS[1]}))].concat());
    let address = dev.address("resp");
    let password = CLIENT_KEYS[1];
    let mut cli = Command::new("redis-cli");
    cli.args(["-u", &format!("redis://default:{password}@{address}/1")]);
    cli.attempt("RPUSH list a b c\nGET absent\nSET brief 1 EX 600\n").unwrap();
    let exporter = Peer::start(&format!(
        "prometheus-redis-exporter -web.listen-address=127.0.0.1:{{port}} \
         -redis.addr={address} -redis.password={password} -check-keys=db1=list"
    ));
    let expected = [
        "redis_up 1",
        "redis_db_keys{db=\"db1\"} 2",
        "redis_db_keys_expiring{db=\"db1\"} 1",
        "redis_key_size{db=\"db1\",key=\"list\"} 3",
        "redis_evicted_keys_total 0",
        "redis_exporter_last_scrape_error{err=\"\"} 0",
    ];
    until("the exporter has the figures", || {
        let page = Command::new("curl").args(["-sf", &format!("{}/metrics", exporter.1)]).succeed();
        expected.iter().all(|wanted| page.lines().any(|line| line == *wanted)).then_some(())
    });
}

#[test]
#[ignore = "needs Node.js and Chromium: run e2e/run"]
fn the_javascript_sdk_names_a_bucket_in_the_host_and_a_browser_uses_its_presigned_urls() {
    let [username, password] = CLIENT_KEYS;
    let spec = "{security: {credentialsSecret: clients}, edge: {buckets: [{name: media, origins: [{url: 'file://o'}]}]}}";
    let keys = secret("clients", json!({"username": username, "password": password}));
    let dev = crate::dev(&[spec, &keys].concat());
    dev.until_steady("both pools serve", |status| tidecache_e2e::cohorts(status).len() == 2);
    let (_, port) = dev.address("s3").rsplit_once(':').unwrap();
    let mut node = Command::new("node");
    node.arg(repository("e2e/frameworks/s3.cjs")).args([port, username, password]);
    node.env("AWS_EC2_METADATA_DISABLED", "true").succeed();
}
