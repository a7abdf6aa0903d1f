//! Whether a call is let in.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use weavelet_wire::peer::handshake::State;
use weaver_topology::{ByteSize, Limits};

/// Why a call from another process was not let in. It has not started.
#[derive(Debug, PartialEq)]
pub(crate) enum Refusal {
    NotServing(State),
    Overloaded(Limit),
}

/// The limit that was reached.
#[derive(Debug, PartialEq)]
pub(crate) enum Limit {
    Calls(usize),
    Bytes(ByteSize),
    Streams(usize),
    /// The limit on the calls that the method can answer in time.
    Capacity,
}

/// Decides on a call of `bytes` to a component that is in `state`.
pub(crate) fn admit(state: State, budget: &Arc<Budget>, bytes: usize) -> Result<Permit, Refusal> {
    if !state.takes_calls() {
        return Err(Refusal::NotServing(state));
    }
    budget.take(bytes).map_err(Refusal::Overloaded)
}

/// A bound on the calls under way, on their bytes, and on the calls whose streams are open.
pub(crate) struct Budget {
    streams: AtomicUsize,
    calls: AtomicUsize,
    bytes: AtomicUsize,
    limits: Limits,
}

/// One call's part of a [`Budget`], given back when it is dropped.
pub(crate) struct Permit(Reservation);

/// The same for a call's streams, which may outlast the call.
pub(crate) struct StreamPermit(Arc<Budget>);

/// Some bytes of a [`Budget`], given back when it is dropped.
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(limits: Limits) -> Arc<Self> {
        let (calls, bytes, streams) = Default::default();
        Arc::new(Self { streams, calls, bytes, limits })
    }

    pub(crate) fn take_stream(self: &Arc<Self>) -> Result<StreamPermit, Limit> {
        let permit = StreamPermit(Arc::clone(self));
        let most = self.limits.max_calls;
        if self.streams.fetch_add(1, Relaxed) < most {
            Ok(permit)
        } else {
            Err(Limit::Streams(most))
        }
    }

    /// With no bytes yet.
    pub(crate) fn reserve(self: &Arc<Self>) -> Reservation {
        Reservation { budget: Arc::clone(self), bytes: 0 }
    }

    pub(crate) fn take(self: &Arc<Self>, bytes: usize) -> Result<Permit, Limit> {
        let mut permit = Permit(self.reserve());
        if self.calls.fetch_add(1, Relaxed) >= self.limits.max_calls {
            return Err(Limit::Calls(self.limits.max_calls));
        }
        permit.grow(bytes).map(|()| permit)
    }
}

impl Permit {
    pub(crate) fn grow(&mut self, bytes: usize) -> Result<(), Limit> {
        self.0.resize(self.0.bytes + bytes)
    }
}

impl Reservation {
    /// Counts `bytes` from now on, even if they are too many. Only growth can fail.
    pub(crate) fn resize(&mut self, bytes: usize) -> Result<(), Limit> {
        let (before, Budget { bytes: all, limits, .. }) =
            (std::mem::replace(&mut self.bytes, bytes), &*self.budget);
        if bytes < before {
            all.fetch_sub(before - bytes, Relaxed);
        } else if bytes > before
            && all.fetch_add(bytes - before, Relaxed) + bytes - before > limits.max_call_bytes()
        {
            return Err(Limit::Bytes(ByteSize(limits.max_call_bytes())));
        }
        Ok(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.budget.calls.fetch_sub(1, Relaxed);
    }
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        self.0.streams.fetch_sub(1, Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// It reads as the end of a sentence about a node.
impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("has reached its limit of ")?;
        match self {
            Self::Calls(calls) => write!(f, "{calls} calls under way (`max_calls`)"),
            Self::Bytes(bytes) => write!(f, "{bytes} of requests under way"),
            Self::Streams(streams) => write!(f, "{streams} open streams (`max_calls`)"),
            Self::Capacity => f.write_str("calls to this method that it can answer in time"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_needs_a_component_that_serves_and_room_in_the_budget() {
        let budget = Budget::new(Limits { max_calls: 1, ..Limits::default() });
        let refusal = |state, bytes| admit(state, &budget, bytes).err();
        assert_eq!(refusal(State::Draining, 0), Some(Refusal::NotServing(State::Draining)));
        assert!(matches!(
            refusal(State::Ready, 1 << 40),
            Some(Refusal::Overloaded(Limit::Bytes(_)))
        ));
        let permit = admit(State::Unhealthy, &budget, 1).unwrap();
        assert_eq!(refusal(State::Ready, 0), Some(Refusal::Overloaded(Limit::Calls(1))));
        drop(permit);
        assert_eq!(refusal(State::Ready, 0), None);
    }
}
