//! Turns SIGTERM, SIGINT and SIGHUP into requests to stop.

use std::ffi::c_int;
use std::io;
use std::time::{Duration, Instant};

use libc::{SIG_DFL, SIG_IGN, SIGHUP, SIGINT, SIGTERM, sighandler_t};
use signal_hook::iterator::Signals;

/// One request may come several times: `timeout` signals both the process and its group, and a terminal
/// that closes has both the shell and the kernel send SIGHUP.
const SAME_REQUEST: Duration = Duration::from_secs(1);

/// Begins to catch the signals. The iterator blocks, and gives the first signal of each request.
///
/// A signal that is ignored, as under `nohup`, stays so. SIGHUP is left to a program that catches it
/// too, now or later, and otherwise comes as SIGTERM.
pub fn stop_requests() -> io::Result<impl Iterator<Item = c_int> + Send> {
    let heeded = [SIGTERM, SIGINT].into_iter().filter(|&signal| handler(signal) != SIG_IGN);
    let mut signals = Signals::new(heeded)?;
    let mut last = None;
    if handler(SIGHUP) == SIG_DFL {
        #[expect(unsafe_code, reason = "signal-hook cannot tell whether others have joined in")]
        // SAFETY: the handler makes only calls that are async-signal-safe.
        unsafe {
            libc::signal(SIGHUP, on_hangup as *const () as sighandler_t);
        }
    }
    Ok(std::iter::from_fn(move || {
        let is_new = |_: &c_int| last.is_none_or(|last: Instant| last.elapsed() >= SAME_REQUEST);
        signals.forever().find(is_new).inspect(|_| last = Some(Instant::now()))
    }))
}

/// tokio and signal-hook call the handler that they have displaced, so this checks that it is still in place.
extern "C" fn on_hangup(_: c_int) {
    if handler(SIGHUP) == on_hangup as *const () as sighandler_t {
        // A process may always signal itself.
        let _ =
            rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::TERM);
    }
}

#[expect(unsafe_code, reason = "only `sigaction` tells what is done with a signal")]
fn handler(signal: c_int) -> sighandler_t {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut action);
        action.sa_sigaction
    }
}
