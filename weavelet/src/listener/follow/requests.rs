//! The requests that are open on one connection, and what is counted of them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use weavelet_wire::operator::rollout::Served;

/// More than a server takes at once. Further requests are not followed.
const MOST_OPEN: usize = 1024;

pub(super) struct Requests {
    /// The requests whose responses have not ended, oldest first.
    pub(super) open: VecDeque<Request>,
    /// When the bytes that are being followed passed.
    pub(super) now: Instant,
    /// When the client last made progress, or a response ended.
    pub(super) quiet_since: Instant,
    served: Arc<Mutex<Served>>,
}

#[derive(Default)]
pub(super) struct Request {
    /// Its stream, in HTTP/2.
    pub(super) id: u32,
    /// `None` if its time does not count.
    pub(super) route: Option<u16>,
    pub(super) kind: Kind,
    /// Whether the client has sent all of it.
    pub(super) is_whole: bool,
    pub(super) is_answered: bool,
    /// Since when it has waited for nothing but the server.
    pub(super) waiting_since: Option<Instant>,
}

/// The methods whose responses have no body.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Kind {
    #[default]
    Plain,
    Head,
    Connect,
}

impl Requests {
    pub(super) fn new(served: Arc<Mutex<Served>>, now: Instant) -> Self {
        Self { open: VecDeque::new(), now, quiet_since: now, served }
    }

    pub(super) fn begin(&mut self, request: Request) {
        if self.open.len() < MOST_OPEN {
            self.open.push_back(request);
        }
    }

    pub(super) fn note_progress(&mut self) {
        self.quiet_since = self.now;
    }

    pub(super) fn start_clock(&mut self, index: usize) {
        if let Some(request) =
            self.open.get_mut(index).filter(|request| request.is_whole && !request.is_answered)
        {
            request.waiting_since.get_or_insert(self.now);
        }
    }

    pub(super) fn stop_clocks(&mut self) {
        self.open.iter_mut().for_each(|request| request.waiting_since = None);
    }

    /// `class` is the first digit of the status.
    pub(super) fn answer(&mut self, index: usize, class: u8) {
        let Some(request) = self.open.get_mut(index).filter(|request| !request.is_answered) else {
            return;
        };
        request.is_answered = true;
        let served = &mut *self.served.lock();
        served.requests.total += 1;
        served.requests.failed += u64::from(class >= 5);
        // Anyone can have a quick 404, which must not hide that the rest is slow.
        let since = request.waiting_since.take().filter(|_| class < 4);
        if let Some((route, since)) = request.route.zip(since) {
            served.routes.entry(route).or_default().answered.record(self.now - since);
        }
    }

    pub(super) fn end(&mut self, index: usize) {
        self.note_progress();
        if let Some(Request { route: Some(route), waiting_since: Some(since), .. }) =
            self.open.remove(index)
        {
            self.served.lock().routes.entry(route).or_default().abandoned.record(self.now - since);
        }
    }

    pub(super) fn end_all(&mut self, has_panicked: bool) {
        if has_panicked {
            self.answer(0, 5);
        }
        while !self.open.is_empty() {
            self.end(0);
        }
    }

    pub(super) fn add_waiting(&self, served: &mut Served, now: Instant) {
        for request in &self.open {
            if let Some((route, since)) = request.route.zip(request.waiting_since) {
                served.routes.entry(route).or_default().waiting.record(now - since);
            }
        }
    }
}
