//! Many calls on one connection, or on a pair of them.
//!
//! The caller sends `Hello`; the callee answers `Reject`, or `Welcome` and `States`. Then `Call` and
//! `Cancel` flow one way, and `Reply` and `States` the other, until the callee says `Goodbye` or the
//! connection breaks. A call that has streams adds [`Flow`] frames in both directions.
//!
//! The frames are [`plain`] bytes on two connections, the [`Lanes`], beside a [pulse](super::pulse).
//! Behind a load balancer there is only one connection, on which the caller sends `Ping`.
//!
//! A large payload is cut into chunks that take turns with other frames, so that it holds up no
//! smaller one, in either direction. `Cancel` also takes back such a payload halfway, be it a reply.

mod frame;
mod inbox;
mod lanes;
mod outbox;
pub mod plain;

pub use frame::{CallFrame, Flow, Frame, ReplyStatus};
pub use inbox::{Dropped, Inbox, Reassembly, StreamError};
pub use lanes::{Lane, Lanes};
pub use outbox::{Outbox, Outgoing};

/// The most payload that one frame carries.
pub const CHUNK: usize = 128 << 10;

/// The largest frame. Only a `Welcome` of a very large app comes near it.
pub const MAX_FRAME: usize = 2 << 20;

/// How many large payloads may be under way at once on a connection, in each direction.
const MAX_UNDER_WAY: usize = 4;
