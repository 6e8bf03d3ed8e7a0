//! Runs leases and reports on a thread of their own.
//!
//! Tasks of one runtime take turns, so ten thousand busy clients could keep a lease waiting until it
//! lapsed. The kernel gives a thread that mostly sleeps its turn at once.

use std::io;

use tokio::sync::oneshot;

/// Runs the future that `start` makes on a new thread with its own runtime, and gives its output.
/// Dropping this stops it, with every task that it has spawned.
pub async fn run_apart<F: Future<Output: Send + 'static>>(
    name: &str,
    start: impl FnOnce() -> F + Send + 'static,
) -> io::Result<F::Output> {
    let (mut sender, output) = oneshot::channel();
    std::thread::Builder::new().name(name.to_owned()).spawn(move || {
        let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime,
            Err(error) => return drop(sender.send(Err(error))),
        };
        runtime.block_on(async {
            tokio::select! {
                output = start() => drop(sender.send(Ok(output))),
                () = sender.closed() => {}
            }
        });
    })?;
    output.await.map_err(|_| io::Error::other(format!("the thread {name} has panicked")))?
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn it_runs_while_its_callers_runtime_is_blocked_and_stops_when_dropped() {
        let (ticks, ticked) = std::sync::mpsc::channel();
        let mut apart = Box::pin(run_apart("test", async move || {
            while ticks.send(()).is_ok() {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
        }));
        assert!((&mut apart).now_or_never().is_none());
        assert_eq!(ticked.iter().take(3).count(), 3);
        drop(apart);
        assert!(ticked.iter().take(10_000).count() < 10_000);
    }
}
