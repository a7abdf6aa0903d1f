//! A connection that only shows that a node is alive, and what its clock says.
//!
//! Both ends serve it on a thread that runs none of the app's code, and no call's bytes stand in its
//! way. So a node that is only busy still answers. The caller sends [`Preface::Pulse`] and then single
//! bytes. Each is answered with [`MARK`], the node's incarnation and its [`clock`].

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::BufMut;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::{sleep, timeout};

use super::preface::{MARK, Preface};
use crate::transport::socket::Io;

const ANSWER: usize = 17;
/// A caller that has not asked for this long has gone.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// In microseconds since this process first asked.
pub fn clock() -> i64 {
    clock_at(Instant::now())
}

/// What [`clock`] says at `instant`.
pub fn clock_at(instant: Instant) -> i64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    instant.duration_since(*EPOCH).as_micros() as i64
}

/// A peer's [`clock`], as far as it is known. It is never ahead of the real one.
#[derive(Clone, Default)]
pub struct PeerClock(Arc<Offsets>);

/// The peer's clock less this one. A reading that was held up gives too little, so the greatest of the
/// last few counts.
#[derive(Default)]
struct Offsets {
    greatest: AtomicI64,
    recent: Mutex<VecDeque<i64>>,
}

impl PeerClock {
    /// Takes in a reading that has just arrived.
    pub fn observe(&self, reading: i64) {
        let mut recent = self.0.recent.lock();
        recent.truncate(3);
        recent.push_front(reading.saturating_sub(clock()));
        self.0.greatest.store(recent.iter().copied().fold(i64::MIN, i64::max), Relaxed);
    }

    /// What it says at `instant`.
    pub fn at(&self, instant: Instant) -> i64 {
        clock_at(instant).saturating_add(self.0.greatest.load(Relaxed))
    }

    /// What it says when the peer, if it is `heard` no more, has been silent for `patience`.
    pub fn at_silence(&self, heard: &LastHeard, patience: Duration) -> i64 {
        let patience = i64::try_from(patience.as_micros()).unwrap_or(i64::MAX);
        heard.0.load(Relaxed).saturating_add(self.0.greatest.load(Relaxed)).saturating_add(patience)
    }
}

/// When a peer's bytes last arrived. On a thin link they show that it lives, while its pulse is stuck
/// in the same queue as they are.
#[derive(Clone, Default)]
pub struct LastHeard(Arc<AtomicI64>);

impl LastHeard {
    pub(crate) fn note(&self) {
        self.0.store(clock(), Relaxed);
    }

    /// Ends once nothing has arrived for `patience`.
    pub async fn silent_for(&self, patience: Duration) {
        let silence = || Duration::from_micros(clock().abs_diff(self.0.load(Relaxed)));
        while let Some(left) = patience.checked_sub(silence()) {
            sleep(left).await;
        }
    }
}

/// The caller's end.
pub struct Pulse {
    io: BufReader<Box<dyn Io>>,
    clock: PeerClock,
    incarnation: u64,
}

impl Pulse {
    /// Asks for the first time. The caller bounds the time.
    pub async fn over(io: Box<dyn Io>) -> io::Result<Self> {
        let mut pulse = Self {
            io: BufReader::with_capacity(ANSWER, io),
            clock: PeerClock::default(),
            incarnation: 0,
        };
        pulse
            .ask(Preface::Pulse.bytes())
            .await
            .map_err(crate::transport::tls::explain)
            .map(|()| pulse)
    }

    /// Which process answers. Behind a load balancer, the next connection may reach another.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// It is kept current while [`until_silent`](Self::until_silent) runs.
    pub fn clock(&self) -> PeerClock {
        self.clock.clone()
    }

    /// Ends once the peer has said nothing for `patience`, neither here nor where it is `heard`.
    pub async fn until_silent(mut self, patience: Duration, heard: LastHeard) {
        let (interval, rest) = crate::transport::dial::divide(patience);
        loop {
            sleep(interval).await;
            let answered = async {
                // A node that has ended in good order may have last replies on their way still.
                if self.ask(&[MARK]).await.is_err() {
                    std::future::pending::<()>().await;
                }
                heard.note();
            };
            tokio::select! {
                biased;
                () = answered => {}
                () = sleep(rest).then(|()| heard.silent_for(patience)) => return,
            }
        }
    }

    async fn ask(&mut self, question: &[u8]) -> io::Result<()> {
        self.io.write_all(question).await?;
        self.io.flush().await?;
        const TLS_ALERT: u8 = 0x15;
        let stranger = |cause: &str| Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        match self.io.read_u8().await? {
            MARK => {}
            TLS_ALERT => return stranger("the peer speaks TLS; is `[tls]` set on one side only?"),
            _ => {
                return stranger(
                    "what answers there is no node, or is a proxy for gRPC, or has too old a weavelet and must be built again",
                );
            }
        }
        self.incarnation = self.io.read_u64().await?;
        self.clock.observe(self.io.read_i64().await?);
        Ok(())
    }
}

/// The node's end, from after the preface until the caller has gone.
pub async fn answer(mut io: impl Io, incarnation: u64) -> io::Result<()> {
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
