//! A connection that only shows that a node is alive, and what its clock says.
//!
//! Both ends serve it on a thread that runs none of the app's code, and no call's bytes stand in its
//! way. So a node that is only busy still answers. The caller sends [`GREETING`] and then single
//! bytes. Each is answered with [`MARK`], the node's incarnation and its [`clock`].

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use weaver_topology::NodeName;

use crate::dial;
use crate::tls::Tls;

/// The first byte from either end. Neither end of HTTP/2 begins with it.
pub const MARK: u8 = b'W';
/// As long as the preface of HTTP/2, so that a node that knows only that hangs up at once.
const GREETING: &[u8; 24] = b"WEAVER PULSE 1\r\n\r\n\r\n\r\n\r\n";
const ANSWER: usize = 17;
/// A caller that has not asked for this long has gone.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// In microseconds since this process first asked.
pub fn clock() -> i64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed().as_micros() as i64
}

/// A peer's [`clock`], as far as it is known. It is never ahead of the real one.
#[derive(Clone, Default)]
pub struct PeerClock(Arc<AtomicI64>);

impl PeerClock {
    /// What it will say after `time`.
    pub fn after(&self, time: Duration) -> i64 {
        clock().saturating_add(self.0.load(Relaxed)).saturating_add(time.as_micros() as i64)
    }
}

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// The caller's end.
pub struct Pulse {
    io: Box<dyn Io>,
    /// The peer's clock less this one, by its last few answers. One that was held up gives too little.
    offsets: [i64; 4],
    clock: PeerClock,
    incarnation: u64,
}

impl Pulse {
    /// `None` if something answers, but not this. The caller bounds the time.
    pub async fn connect(
        address: SocketAddr,
        node: &NodeName,
        tls: Option<&Tls>,
    ) -> io::Result<Option<Self>> {
        let socket = dial::connect_tcp(address).await?;
        let io: Box<dyn Io> = match tls {
            Some(tls) => Box::new(tls.connect(socket, node).await?),
            None => Box::new(socket),
        };
        let mut pulse =
            Self { io, offsets: [i64::MIN; 4], clock: PeerClock::default(), incarnation: 0 };
        Ok(pulse.ask(GREETING).await.ok().map(|()| pulse))
    }

    /// Which process answers. Behind a load balancer, the next connection may reach another.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// It is kept current while [`until_silent`](Self::until_silent) runs.
    pub fn clock(&self) -> PeerClock {
        self.clock.clone()
    }

    /// Ends once the peer has said nothing for `patience`.
    pub async fn until_silent(mut self, patience: Duration) {
        let (interval, rest) = dial::divide(patience);
        loop {
            sleep(interval).await;
            let answered = async {
                // A node that has ended in good order may have last replies on their way still.
                if self.ask(&[MARK]).await.is_err() {
                    std::future::pending::<()>().await;
                }
            };
            if timeout(rest, answered).await.is_err() {
                return;
            }
        }
    }

    async fn ask(&mut self, question: &[u8]) -> io::Result<()> {
        self.io.write_all(question).await?;
        self.io.flush().await?;
        let mut answer = [0; ANSWER];
        self.io.read_exact(&mut answer).await?;
        let mut answer = &answer[..];
        if answer.get_u8() != MARK {
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.incarnation = answer.get_u64();
        self.offsets.rotate_left(1);
        self.offsets[3] = answer.get_i64().saturating_sub(clock());
        self.clock.0.store(self.offsets.into_iter().fold(i64::MIN, i64::max), Relaxed);
        Ok(())
    }
}

/// The node's end. It keeps what `greeted` returns from the greeting until the caller has gone.
pub async fn answer<T>(
    mut io: impl AsyncRead + AsyncWrite + Unpin,
    incarnation: u64,
    greeted: impl FnOnce() -> T,
) -> io::Result<()> {
    let mut greeting = [0; GREETING.len()];
    io.read_exact(&mut greeting).await?;
    let _kept = (greeting == *GREETING).then(greeted).ok_or(io::ErrorKind::InvalidData)?;
    loop {
        let mut answer = [MARK; ANSWER];
        let mut fields = &mut answer[1..];
        fields.put_u64(incarnation);
        fields.put_i64(clock());
        let exchange = async {
            io.write_all(&answer).await?;
            io.flush().await?;
            io.read_u8().await
        };
        timeout(LONGEST_SILENCE, exchange).await??;
    }
}
