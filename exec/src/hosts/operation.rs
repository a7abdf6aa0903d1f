//! What an operator asks of one host between rollouts. Both ends are of one version.
//!
//! An operation has an ssh of its own, with data in both directions. Its input comes in frames, the request
//! in the first, and ends with an empty one. So a connection that is lost is never taken for the end.

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};
use weaver_topology::NodeName;

use super::owner::Identity;
use crate::gate::Run;

/// The line before an operation's output. A login's scripts may have printed anything.
pub(super) const BEGINNING: &str = "weaver-operation-begins";
const MAX_FRAME: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) run: Run,
    pub(super) identity: Identity,
    /// What the host is called, unless it has a name already.
    pub(super) host: String,
    pub(super) operation: Operation,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Operation {
    /// Stops these nodes, also across a reboot, until they are restarted or deployed again.
    Stop(Vec<NodeName>),
    /// Restarts these nodes, and waits until they are ready.
    Restart(Vec<NodeName>),
    /// Writes the state directory as it is at one instant, as a tar archive.
    CopyState {
        /// For how long the nodes may be paused.
        pause_millis: u64,
    },
    /// Writes the names at the top of the state directory, as JSON.
    ListState,
    /// Unpacks the tar archive in its input beside the state directory.
    StageState,
    /// Puts that in the place of the state directory.
    SwapState {
        /// The short names of the components that the topology now has on this host.
        components: Vec<String>,
    },
    /// Removes it.
    DiscardState,
    Task(TaskRun),
}

#[derive(Serialize, Deserialize)]
pub(super) struct TaskRun {
    pub(super) name: String,
    pub(super) args: Vec<String>,
    /// The operator's certificate and key in PEM, for a task that calls components.
    pub(super) keys: Option<[String; 2]>,
}

/// Writes frames.
pub(super) struct Sender<W>(pub(super) W);

impl<W: Write> Sender<W> {
    pub(super) fn finish(&mut self) -> io::Result<()> {
        self.0.write_all(&[0; 4])
    }
}

impl<W: Write> Write for Sender<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(MAX_FRAME)];
        if !bytes.is_empty() {
            self.0.write_all(&[&(bytes.len() as u32).to_be_bytes(), bytes].concat())?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Reads frames. It fails if they stop before the empty one.
pub(super) struct Receiver<R> {
    inner: io::Take<R>,
    has_ended: bool,
}

impl<R: Read> Receiver<R> {
    pub(super) fn new(inner: R) -> Self {
        Self { inner: inner.take(0), has_ended: false }
    }

    /// The first frame.
    pub(super) fn request(&mut self) -> io::Result<Request> {
        self.begin_frame()?;
        Ok(serde_json::from_reader(&mut self.inner)?)
    }

    fn begin_frame(&mut self) -> io::Result<()> {
        let mut len = [0; 4];
        self.inner.get_mut().read_exact(&mut len)?;
        self.inner.set_limit(u32::from_be_bytes(len).into());
        self.has_ended = self.inner.limit() == 0;
        Ok(())
    }
}

impl<R: Read> Read for Receiver<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.inner.limit() == 0 && !self.has_ended {
            self.begin_frame()?;
        }
        match self.inner.read(buffer)? {
            0 if !self.has_ended && !buffer.is_empty() => Err(io::ErrorKind::UnexpectedEof.into()),
            len => Ok(len),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn input_that_is_cut_off_anywhere_is_never_taken_for_whole() {
        let mut sender = Sender(Vec::new());
        ["one", "", "two"].iter().for_each(|part| sender.write_all(part.as_bytes()).unwrap());
        sender.finish().unwrap();
        let read = |len| io::read_to_string(Receiver::new(&sender.0[..len])).ok();
        assert_eq!(read(sender.0.len()).unwrap(), "onetwo");
        assert_eq!((0..sender.0.len()).find_map(read), None);
    }
}
