//! A Unix datagram socket, through which a node is handed open connections.
//!
//! Each datagram holds a name and a descriptor. Under a listener's name, the descriptor is a TCP
//! connection, which the node serves as if it had accepted it. That is how the old release gives the
//! new one a share of its users, and how a rollout's checks reach a release that no user can reach.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;
use std::time::Duration;

use rustix::io::FdFlags;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use super::NodeReport;

/// The variable that tells a node where to make its socket.
pub const VARIABLE: &str = "WEAVER_HANDOFF_SOCKET";

/// Under this name, which no listener can have, the node writes its report to the descriptor.
pub const REPORT: &str = "?";

/// Passes `descriptor` to the node at `socket`. It fails rather than waits if that is not reading.
pub fn send(socket: &Path, name: &str, descriptor: impl AsFd) -> io::Result<()> {
    let sender = UnixDatagram::unbound()?;
    sender.set_nonblocking(true)?;
    sender.connect(socket)?;
    let descriptors = [descriptor.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    rustix::net::sendmsg(
        &sender,
        &[IoSlice::new(name.as_bytes())],
        &mut control,
        SendFlags::empty(),
    )?;
    Ok(())
}

/// Takes one datagram from a node's own socket.
pub fn receive(socket: impl AsFd) -> io::Result<(String, OwnedFd)> {
    let mut name = [0; 256];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let buffers = &mut [IoSliceMut::new(&mut name)];
    let len = rustix::net::recvmsg(socket, buffers, &mut control, RecvFlags::empty())?.bytes;
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    let descriptor = descriptor.ok_or(io::ErrorKind::InvalidData)?;
    rustix::io::fcntl_setfd(&descriptor, FdFlags::CLOEXEC)?;
    Ok((String::from_utf8_lossy(&name[..len.min(name.len())]).into_owned(), descriptor))
}

/// Asks the node at `socket` for its report.
pub fn report(socket: &Path) -> io::Result<NodeReport> {
    let (own, theirs) = UnixStream::pair()?;
    own.set_read_timeout(Some(Duration::from_secs(1)))?;
    send(socket, REPORT, theirs)?;
    Ok(serde_json::from_reader(io::BufReader::new(own.take(4 << 20)))?)
}
