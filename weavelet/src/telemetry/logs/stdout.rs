//! Keeps what the app prints among its entries. It still goes where it would have gone.

use std::io::{self, BufRead, BufReader, PipeReader, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;
use weavelet_wire::operator::telemetry::LogEntry;
use weaver_topology::launch::READY_PREFIX;

use crate::base::context::Origin;

/// A longer line becomes several entries.
const MAX_LINE: u64 = 8 << 10;

/// The real stdout, and what disconnects once all has been passed on to it.
static CAPTURED: Mutex<Option<(OwnedFd, mpsc::Receiver<()>)>> = Mutex::new(None);

pub(super) fn capture(node: &'static Origin) -> io::Result<()> {
    extern "C" fn at_exit() {
        release();
    }
    let real = io::stdout().as_fd().try_clone_to_owned()?;
    let (reader, writer) = io::pipe()?;
    let tee = Tee(reader, real.try_clone()?);
    let (passing, passed) = mpsc::channel();
    std::thread::Builder::new().name("weavelet-stdout".to_owned()).spawn(move || {
        keep_lines(tee, node);
        drop(passing);
    })?;
    *CAPTURED.lock() = Some((real, passed));
    #[expect(unsafe_code, reason = "only the C library knows of a call to `std::process::exit`")]
    // SAFETY: the function lives as long as the process, and cannot unwind into its caller.
    unsafe {
        libc::atexit(at_exit);
    }
    Ok(rustix::stdio::dup2_stdout(writer)?)
}

/// Gives the process its real stdout back, and waits a moment for what is still in the pipe.
pub(super) fn release() {
    if let Some((real, passed)) = CAPTURED.lock().take()
        && rustix::stdio::dup2_stdout(real).is_ok()
    {
        // A child process may hold the pipe open.
        let _ = passed.recv_timeout(Duration::from_secs(1));
    }
}

/// Passes on whatever is read, without waiting for the end of a line.
struct Tee(PipeReader, OwnedFd);

impl Read for Tee {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        // If its reader has gone, the entries are still kept.
        let _ = weaver_topology::write_whole(&self.1, &buffer[..len]);
        Ok(len)
    }
}

fn keep_lines(tee: Tee, node: &Origin) {
    let mut reader = BufReader::new(tee);
    let mut line = Vec::new();
    while let Ok(1..) = reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut line) {
        let text = String::from_utf8_lossy(line.trim_ascii_end());
        if !text.is_empty() && !text.contains(READY_PREFIX) {
            super::PROCESS.push(LogEntry::printed(
                &text,
                "stdout",
                [&node.app, &node.deployment, &node.node],
            ));
        }
        line.clear();
    }
}
