//! Requests to stop, watched on plain threads so that they work even if the runtime hangs.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::workers::Workers;
use crate::Result;
use crate::node::OVERTIME;
use crate::telemetry::logs;

/// How long after `drain_timeout` the process is ended by force.
const GRACE: Duration = OVERTIME.saturating_add(Duration::from_millis(500));

#[derive(Clone, Default)]
pub(super) struct StopRequest {
    requested: CancellationToken,
    stopped: Arc<AtomicBool>,
}

impl StopRequest {
    /// Watches for signals and, if `supervised`, for the end of stdin.
    pub(super) fn watch(drain_timeout: Duration, supervised: bool) -> Result<Self> {
        let request = Self::default();
        let spawn = |name: &str, watch: Box<dyn FnOnce(Self) + Send>| {
            let request = request.clone();
            std::thread::Builder::new().name(name.to_owned()).spawn(|| watch(request))
        };
        let signals = weavelet_wire::os::signals::stop_requests()?;
        let runtime = tokio::runtime::Handle::current();
        spawn("weavelet-signal", Box::new(|request| request.on_signals(signals)))?;
        spawn(
            "weavelet-watch",
            Box::new(move |request| request.enforce_deadline(Workers::of(runtime), drain_timeout)),
        )?;
        if supervised {
            spawn("weavelet-stdin", Box::new(Self::on_stdin))?;
        }
        Ok(request)
    }

    pub(super) fn token(&self) -> &CancellationToken {
        &self.requested
    }

    /// Starts the clock on a stop that nobody outside has asked for.
    pub(super) fn begin(&self) {
        self.requested.cancel();
    }

    /// Says that the node has stopped, so that the rest of `main` may take its time.
    pub(super) fn mark_stopped(&self) {
        self.stopped.store(true, SeqCst);
    }

    /// A supervisor at the far end of ssh can vanish without stdin closing, and so sends a byte each
    /// second. Once one has come, silence counts as the end too.
    fn on_stdin(self) {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        let stdin = std::io::stdin();
        let mut timeout = None;
        loop {
            let ready = poll(&mut [PollFd::new(&stdin, PollFlags::IN)], timeout.as_ref());
            match ready.and_then(|ready| {
                if ready == 0 { Ok(0) } else { rustix::io::read(&stdin, &mut [0; 64]) }
            }) {
                Ok(1..) => timeout = Some(Timespec { tv_sec: 10, tv_nsec: 0 }),
                Err(rustix::io::Errno::INTR) => {}
                _ => return self.begin(),
            }
        }
    }

    fn on_signals(self, signals: impl Iterator<Item = std::ffi::c_int>) {
        for (earlier, signal) in signals.enumerate() {
            if earlier > 0 && !self.stopped.load(SeqCst) {
                give_up("a second signal has cut the stop short");
            } else if self.stopped.load(SeqCst) {
                let _ = signal_hook::low_level::emulate_default_handler(signal);
            }
            self.begin();
        }
    }

    fn enforce_deadline(self, mut workers: Workers, drain_timeout: Duration) {
        let mut since = None;
        while !self.stopped.load(SeqCst) {
            std::thread::sleep(workers.keep_sockets_watched());
            weavelet_wire::os::descriptors::refill();
            if self.requested.is_cancelled()
                && since.get_or_insert_with(Instant::now).elapsed() > drain_timeout + GRACE
            {
                give_up("`drain_timeout` has passed, and a thread is still blocked");
            }
        }
    }
}

fn give_up(cause: &str) -> ! {
    tracing::error!("{cause}");
    logs::flush();
    std::process::exit(1)
}
