//! A stream that is an argument: who has it, and how it bears on the call's deadline.

use std::sync::Arc;

use tokio::time::Instant;

use super::Batches;
use crate::base::watched::Watched;

/// How far the method has come with its stream.
#[derive(Clone, Default)]
pub(crate) struct Progress(Arc<Watched<Phase>>);

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Untouched,
    Open,
    Over,
}

/// Tells a [`Progress`] when the method begins to read, and by being dropped, when it has done.
pub(crate) struct Reading {
    progress: Progress,
    has_begun: bool,
}

impl Progress {
    pub(in crate::call) fn reading(&self) -> Reading {
        Reading { progress: self.clone(), has_begun: false }
    }

    pub(in crate::call) fn has_begun(&self) -> bool {
        self.0.read(|&phase| phase != Phase::Untouched)
    }

    /// Ends when the call is late. It has until `deadline` to begin reading, any time for the stream,
    /// and then as long again as it had at first.
    pub(in crate::call) async fn overdue(&self, deadline: Instant) {
        let allowed = deadline.duration_since(Instant::now());
        tokio::select! {
            biased;
            () = self.0.until(|&phase| phase != Phase::Untouched) => {}
            () = tokio::time::sleep_until(deadline) => return,
        }
        self.0.until(|&phase| phase == Phase::Over).await;
        tokio::time::sleep_until(Instant::now() + allowed).await;
    }
}

impl Reading {
    pub(super) fn begin(&mut self) {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.progress.0.change(|phase| *phase = Phase::Open);
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        if self.has_begun {
            self.progress.0.change(|phase| *phase = Phase::Over);
        }
    }
}

/// The caller's hold on the stream of a remote call. Nothing is taken from the stream until a method
/// asks for an item, so until then the call can be sent again.
pub(crate) struct Upload {
    /// `None` once a method has returned, which may have kept the stream to read it later.
    lent: Option<UploadHandle>,
    pub(in crate::call) progress: Progress,
}

/// One attempt's claim on an [`Upload`].
#[derive(Clone)]
pub(crate) struct UploadHandle(Arc<Watched<Option<(Batches, Reading)>>>);

impl Upload {
    pub(in crate::call) fn new(batches: Batches) -> Self {
        let progress = Progress::default();
        Self { lent: Some(UploadHandle::new((batches, progress.reading()))), progress }
    }

    pub(crate) fn handle(&self) -> Option<UploadHandle> {
        self.lent.clone()
    }

    /// Takes the stream back from an attempt that has failed. False if that has begun to read it.
    pub(in crate::call) fn reclaim(&mut self) -> bool {
        self.lent =
            self.lent.take().and_then(|lent| lent.0.change(Option::take)).map(UploadHandle::new);
        self.lent.is_some()
    }

    pub(in crate::call) fn leave_to_method(&mut self) {
        self.lent = None;
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.reclaim();
    }
}

impl UploadHandle {
    fn new(stream: (Batches, Reading)) -> Self {
        Self(Arc::new(Watched::new(Some(stream))))
    }

    /// Call this when the method asks for an item, and keep the second part until it has read the
    /// last. `None` if the caller has taken the stream back.
    pub(crate) fn take(&self) -> Option<(Batches, Reading)> {
        let (batches, mut reading) = self.0.change(Option::take)?;
        reading.begin();
        Some((batches, reading))
    }

    /// Ends when the caller has taken the stream back.
    pub(crate) async fn withdrawn(&self) {
        self.0.until(Option::is_none).await;
    }
}
