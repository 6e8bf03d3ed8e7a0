//! Lets a server be compiled in its own crate.
//!
//! Rust compiles an `async fn` in each crate that awaits it, and a boxed future only in the crate
//! that boxes it. Unboxed, every server would be compiled in the binary's crate, on one core.

use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

/// Runs the server that `start` makes to its end, and cancels its token once `shutdown` completes.
pub async fn until<T>(
    shutdown: impl Future<Output = ()>,
    start: impl FnOnce(CancellationToken) -> BoxFuture<'static, T>,
) -> T {
    let stop = CancellationToken::new();
    let mut server = start(stop.clone());
    tokio::select! {
        output = &mut server => return output,
        () = shutdown => stop.cancel(),
    }
    server.await
}
