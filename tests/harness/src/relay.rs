//! A slow or far network between two ports on loopback.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::sync_channel;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// What a [`Relay`] is like.
#[derive(Clone, Copy, Default)]
pub struct Line {
    /// Bytes a second in each direction, for all connections together.
    pub rate: Option<u32>,
    /// With nothing else on the line.
    pub round_trip: Duration,
    /// All connections share one deep queue. Otherwise they take turns.
    pub is_bloated: bool,
}

/// Passes connections on, until it is dropped.
pub struct Relay {
    listener: TcpListener,
    directions: [Arc<Direction>; 2],
}

struct Direction {
    line: Line,
    /// When all that it has taken will have been sent.
    free_at: Mutex<Instant>,
    delivered: AtomicUsize,
}

impl Relay {
    /// Connections go to each of `targets` in turn, as behind a load balancer.
    pub fn start(line: Line, targets: &[String]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let directions = [(); 2].map(|()| {
            Arc::new(Direction { line, free_at: Mutex::new(Instant::now()), delivered: 0.into() })
        });
        let (accepting, [up, down], targets) =
            (listener.try_clone().unwrap(), directions.clone(), targets.to_vec());
        spawn(move || {
            for (client, target) in
                accepting.incoming().map_while(Result::ok).zip(targets.iter().cycle())
            {
                let Ok(server) = TcpStream::connect(target) else { continue };
                up.carry(&client, &server);
                down.carry(&server, &client);
            }
        });
        Self { listener, directions }
    }

    /// Where it listens.
    pub fn address(&self) -> String {
        self.listener.local_addr().unwrap().to_string()
    }

    /// How many bytes have reached their ends, in both directions.
    pub fn delivered(&self) -> usize {
        self.directions.iter().map(|direction| direction.delivered.load(Relaxed)).sum()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

impl Direction {
    fn carry(self: &Arc<Self>, from: &TcpStream, to: &TcpStream) {
        let [mut from, mut to] = [from, to].map(|socket| socket.try_clone().unwrap());
        let _ = to.set_nodelay(true);
        let (sender, packets) = sync_channel::<(Instant, Vec<u8>)>(1024);
        let (taking, delivering) = (Arc::clone(self), Arc::clone(self));
        spawn(move || {
            let size = taking.line.rate.map_or(usize::MAX, |rate| rate as usize / 200);
            let mut buffer = vec![0; size.clamp(1500, 256 << 10)];
            while let Ok(len @ 1..) = from.read(&mut buffer) {
                if sender.send((taking.send(len), buffer[..len].to_vec())).is_err() {
                    break;
                }
            }
        });
        spawn(move || {
            for (due, bytes) in packets {
                sleep(due - Instant::now());
                if to.write_all(&bytes).is_err() {
                    break;
                }
                delivering.delivered.fetch_add(bytes.len(), Relaxed);
            }
            let _ = to.shutdown(Shutdown::Write);
        });
    }

    /// Puts `len` bytes on the line, and returns when they arrive.
    fn send(&self, len: usize) -> Instant {
        /// A thread that wakes this late costs the line nothing.
        const SLACK: Duration = Duration::from_millis(5);
        let Line { rate, round_trip, is_bloated } = self.line;
        let Some(rate) = rate else { return Instant::now() + round_trip / 2 };
        let sent = {
            let mut free_at = self.free_at.lock();
            *free_at = Instant::now().max(*free_at) + Duration::from_secs(len as u64) / rate;
            *free_at
        };
        if !is_bloated {
            sleep((sent - Instant::now()).saturating_sub(SLACK));
        }
        sent + round_trip / 2
    }
}
