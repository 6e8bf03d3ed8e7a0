//! What concerns the whole process: its runtime, logs, output, signals and exit code.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::{
    runtime::Builder,
    signal::unix::{SignalKind, signal},
};

use crate::telemetry;

/// The exit code of any failure. 1 is a miss.
const FAILED: u8 = 2;

pub fn run(command: impl Future<Output = anyhow::Result<ExitCode>>) -> ExitCode {
    // On one core, a single thread spares every request the handing of work between threads.
    let mut runtime = match std::thread::available_parallelism().map(usize::from) {
        Ok(1) => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    let result = runtime.enable_all().build().map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(command);
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(code) => code,
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let message = tidecache_coordinator::explain(error.as_ref());
            let _ = match telemetry::is_json() {
                true => writeln!(
                    io::stderr(),
                    "{}",
                    serde_json::json!({"level": "ERROR", "message": message})
                ),
                false => writeln!(io::stderr(), "error: {message}"),
            };
            ExitCode::from(FAILED)
        }
    }
}

/// Readies the process to serve: logs at `level`, traces, and as many connections
/// as the system allows.
pub fn prepare_server(level: &str) {
    telemetry::start_logs(level);
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    telemetry::start_traces();
    let files = getrlimit(Resource::Nofile);
    let _ =
        setrlimit(Resource::Nofile, rustix::process::Rlimit { current: files.maximum, ..files });
}

/// Writes to standard output. Unlike `print!`, it does not panic when the reader has gone.
pub fn print(output: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(output.as_ref())?;
    Ok(stdout.flush()?)
}

/// Prints one line of JSON.
pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string(value)? + "\n")
}

/// Completes on SIGINT or SIGTERM, counting from this call.
pub fn termination() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
