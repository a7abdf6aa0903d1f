//! The first bytes of a connection that is not HTTP/2.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

/// The first byte of each preface. Neither end of HTTP/2 begins with it.
pub const MARK: u8 = b'W';

/// What a connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preface {
    /// See [`pulse`](super::pulse).
    Pulse,
    /// See [`stream::plain`](super::stream::plain).
    Frames,
}

impl Preface {
    /// As long as the preface of HTTP/2, so that a server that knows only that hangs up at once.
    pub fn bytes(self) -> &'static [u8; 24] {
        match self {
            Self::Pulse => b"WEAVER PULSE 1\r\n\r\n\r\n\r\n\r\n",
            Self::Frames => b"WEAVER CALLS 1\r\n\r\n\r\n\r\n\r\n",
        }
    }

    /// Reads one. The caller bounds the time.
    pub async fn read(io: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut bytes = [0; 24];
        io.read_exact(&mut bytes).await?;
        let known =
            [Self::Pulse, Self::Frames].into_iter().find(|preface| *preface.bytes() == bytes);
        known.ok_or_else(|| io::Error::other("the preface is unknown"))
    }
}
