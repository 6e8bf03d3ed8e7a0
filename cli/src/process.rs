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

/// Writes to standard output. If the reader has gone, as `head` does, the output is dropped: the
/// command goes on, so that its exit code still says whether it succeeded.
pub fn print(output: impl AsRef<[u8]>) -> anyhow::Result<()> {
    print_if_read(output).map(drop)
}

/// Prints, and says whether standard output still has a reader.
pub fn print_if_read(output: impl AsRef<[u8]>) -> anyhow::Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(output.as_ref()).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// Prints one line of JSON.
pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string(value)? + "\n")
}

/// Completes on SIGINT or SIGTERM, counting from this call.
pub fn termination() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
