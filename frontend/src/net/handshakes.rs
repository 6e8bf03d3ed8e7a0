//! Accepts connections so that peers who never finish a handshake keep nobody else out.

use std::collections::VecDeque;

use futures::{Stream, StreamExt, future::abortable};
use tokio::net::TcpListener;

use super::{Acceptor, Socket, accept};

/// The connections that have finished their handshakes. One that has not when `most` later ones have
/// been accepted is closed, so strangers cannot hold every place, as they could until a timeout.
pub fn secured(
    listener: TcpListener,
    acceptor: Acceptor,
    protocol: Option<&'static str>,
    most: usize,
) -> impl Stream<Item = Socket> {
    let accepted = futures::stream::unfold(listener, |listener| async {
        Some((accept(&listener).await, listener))
    });
    let mut latest = VecDeque::new();
    let secure = move |stream| {
        let acceptor = acceptor.clone();
        let (handshake, closer) =
            abortable(async move { acceptor.accept_for(protocol, stream).await.ok() });
        latest.push_back(closer);
        if latest.len() > most {
            latest.pop_front().inspect(|oldest| oldest.abort());
        }
        handshake
    };
    let ended = accepted.map(secure).buffer_unordered(most + 1);
    ended.filter_map(|handshake| std::future::ready(handshake.ok().flatten()))
}
