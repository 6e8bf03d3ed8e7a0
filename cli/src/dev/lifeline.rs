//! A child's standard input: a socket that the kernel closes however the parent ends, and through
//! which an edge cohort gets the S3 listener. They all accept from it, as they would behind a Service.

use std::{
    io::{self, IoSlice, IoSliceMut, Read},
    mem::MaybeUninit,
    os::{
        fd::{BorrowedFd, OwnedFd},
        unix::net::UnixStream,
    },
    process::Stdio,
};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

const SPACE: usize = rustix::cmsg_space!(ScmRights(1));

/// The parent's end, and the child's.
pub fn open(listener: Option<BorrowedFd>) -> io::Result<(UnixStream, Stdio)> {
    let (ours, theirs) = UnixStream::pair()?;
    if listener.is_some() {
        let mut space = [MaybeUninit::uninit(); SPACE];
        let mut attached = SendAncillaryBuffer::new(&mut space);
        attached.push(SendAncillaryMessage::ScmRights(listener.as_slice()));
        sendmsg(&ours, &[IoSlice::new(b"L")], &mut attached, SendFlags::empty())?;
    }
    Ok((ours, OwnedFd::from(theirs).into()))
}

/// In the child: the listener that was given to [`open`].
pub fn listener() -> io::Result<tokio::net::TcpListener> {
    let mut space = [MaybeUninit::uninit(); SPACE];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    recvmsg(io::stdin(), &mut [IoSliceMut::new(&mut [0])], &mut attached, RecvFlags::empty())?;
    let received = attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    tokio::net::TcpListener::from_std(received.ok_or(io::ErrorKind::NotConnected)?.into())
}

/// In the child: exits when the parent's end closes.
pub fn follow() {
    std::thread::spawn(|| {
        let _ = io::stdin().read_to_end(&mut Vec::new());
        std::process::exit(0);
    });
}
