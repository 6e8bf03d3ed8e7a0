//! A child's standard input: a socket that the kernel closes however the parent ends, and through
//! which an edge cohort gets the S3 and NBD listeners, which all accept from, as behind a Service.
//! A geo store's site gets its own two in the same way.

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
use tokio::net::TcpListener;

const SPACE: usize = rustix::cmsg_space!(ScmRights(2));

/// The parent's end, and the child's.
pub fn open(listeners: Option<[BorrowedFd; 2]>) -> io::Result<(UnixStream, Stdio)> {
    let (ours, theirs) = UnixStream::pair()?;
    if let Some(listeners) = &listeners {
        let mut space = [MaybeUninit::uninit(); SPACE];
        let mut attached = SendAncillaryBuffer::new(&mut space);
        attached.push(SendAncillaryMessage::ScmRights(listeners));
        sendmsg(&ours, &[IoSlice::new(b"L")], &mut attached, SendFlags::empty())?;
    }
    Ok((ours, OwnedFd::from(theirs).into()))
}

/// In the child: the listeners that were given to [`open`].
pub fn listeners() -> io::Result<[TcpListener; 2]> {
    let mut space = [MaybeUninit::uninit(); SPACE];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    recvmsg(io::stdin(), &mut [IoSliceMut::new(&mut [0])], &mut attached, RecvFlags::empty())?;
    let received = attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next().zip(files.next()),
        _ => None,
    });
    let (first, second) = received.ok_or(io::ErrorKind::NotConnected)?;
    Ok([TcpListener::from_std(first.into())?, TcpListener::from_std(second.into())?])
}

/// In the child: exits when the parent's end closes.
pub fn follow() {
    // A child that SIGSTOP has stopped would never see the end, so the parent's death wakes it.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::CONT));
    std::thread::spawn(|| {
        let _ = io::stdin().read_to_end(&mut Vec::new());
        std::process::exit(0);
    });
}
