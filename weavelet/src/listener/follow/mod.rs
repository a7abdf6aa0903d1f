//! Follows the HTTP on a connection, whichever server speaks it. Nothing here touches a socket or a clock.
//!
//! The node must know whose turn it is, in order to close connections that only wait for their clients. A
//! rollout must see the status of each response and its time, whatever layers the app has.

mod hpack;
mod http1;
mod http2;
mod requests;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use weavelet_wire::operator::rollout::Served;

use http1::Http1;
use http2::Http2;
use requests::Requests;

/// What a listener's server is known to speak.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Speaks {
    Http,
    /// The connection is left alone unless its first request is HTTP.
    Anything,
}

/// What the server is waiting for, when it is waiting for nothing but its client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Awaited {
    /// The first request's head, or the rest of a later one.
    Head,
    NextRequest,
    Body,
    /// The bodies of all open streams of HTTP/2. The server itself may be holding those back.
    Streams,
}

pub(super) struct Follower {
    protocol: Protocol,
    speaks: Speaks,
    requests: Requests,
}

enum Protocol {
    /// A server of HTTP/2 may write before its client has said which protocol it speaks.
    Opening(Http1, Box<Http2>),
    One(Http1),
    Two(Box<Http2>),
    Other,
}

impl Follower {
    pub(super) fn new(speaks: Speaks, served: Arc<Mutex<Served>>, now: Instant) -> Self {
        let protocol = Protocol::Opening(Http1::new(speaks), Box::default());
        Self { protocol, speaks, requests: Requests::new(served, now) }
    }

    /// Takes in what the server has read.
    pub(super) fn read(&mut self, mut bytes: &[u8], now: Instant) {
        self.requests.now = now;
        if let Protocol::Opening(one, _) | Protocol::One(one) = &mut self.protocol {
            let found = one.read(&mut bytes, &mut self.requests);
            self.protocol = match (std::mem::replace(&mut self.protocol, Protocol::Other), found) {
                (Protocol::Opening(one, _), Some(http1::Found::Request)) => Protocol::One(one),
                (Protocol::Opening(_, two), Some(http1::Found::Preface)) => Protocol::Two(two),
                (_, Some(http1::Found::Other)) => Protocol::Other,
                (protocol, _) => protocol,
            };
        }
        if let Protocol::Two(two) = &mut self.protocol {
            two.read(bytes, &mut self.requests);
        }
    }

    /// Takes in what the server has written.
    pub(super) fn written(&mut self, bytes: &[u8], now: Instant) {
        self.requests.now = now;
        match &mut self.protocol {
            Protocol::One(one) => {
                if one.written(bytes, &mut self.requests) == Some(http1::Found::Other) {
                    self.protocol = Protocol::Other;
                }
            }
            Protocol::Opening(_, two) | Protocol::Two(two) => {
                two.written(bytes, &mut self.requests)
            }
            Protocol::Other => {}
        }
    }

    /// The client is not reading, so any wait for a response is its own doing.
    pub(super) fn write_is_blocked(&mut self) {
        self.requests.stop_clocks();
    }

    /// A client of HTTP/2 writes as it reads, and a socket that has been closed answers that with a reset.
    pub(super) fn is_http2(&self) -> bool {
        matches!(self.protocol, Protocol::Two(_))
    }

    pub(super) fn note_progress(&mut self, now: Instant) {
        self.requests.quiet_since = now;
    }

    /// With the time since which the server has waited for it.
    pub(super) fn awaited(&self) -> Option<(Awaited, Instant)> {
        let awaited = match &self.protocol {
            Protocol::Opening(..) => (self.speaks == Speaks::Http).then_some(Awaited::Head),
            Protocol::One(one) => one.awaited(&self.requests),
            Protocol::Two(two) => two.awaited(&self.requests),
            Protocol::Other => None,
        };
        Some((awaited?, self.requests.quiet_since))
    }

    /// Whether the server's next write begins a response of HTTP/1.
    pub(super) fn is_response_due(&self) -> bool {
        matches!(&self.protocol, Protocol::One(one) if one.is_between_responses())
    }

    /// What tells an idle client to go, if the protocol has words for that.
    pub(super) fn goodbye(&self) -> Option<Vec<u8>> {
        if let Protocol::Two(two) = &self.protocol { two.goodbye() } else { None }
    }

    /// Adds the requests that are waiting for their responses.
    pub(super) fn add_waiting(&self, served: &mut Served, now: Instant) {
        self.requests.add_waiting(served, now);
    }

    /// Only a panic is the server's doing. A client can make it close in many other ways.
    pub(super) fn end(&mut self, has_panicked: bool, now: Instant) {
        self.requests.now = now;
        self.requests.end_all(has_panicked);
        self.protocol = Protocol::Other;
    }
}
