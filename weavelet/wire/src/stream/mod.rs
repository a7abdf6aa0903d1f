//! Many calls on one bidirectional RPC.
//!
//! Each gRPC message is one [`Frame`]. The caller sends `Hello`; the callee answers `Reject`, or
//! `Welcome` and `States`. Then `Call` and `Cancel` flow one way, and `Reply` and `States` the
//! other, until the callee says `Goodbye` or the connection breaks.
//!
//! A large payload is cut into chunks that take turns with other frames, so that it holds up no
//! small call, in either direction. `Cancel` also takes back such a payload halfway, be it a reply.

mod frame;
mod inbox;
mod outbox;

pub use frame::{CallFrame, Frame, FrameCodec, ReplyStatus};
pub use inbox::{Dropped, Inbox, Reassembly};
pub use outbox::{Outbox, Outgoing};

/// The path of the RPC.
pub const PATH: &str = "/weaver.v1.Node/Calls";

/// The most payload that one frame carries.
pub const CHUNK: usize = 128 << 10;

/// The largest frame. Only a `Welcome` of a very large app comes near it.
pub const MAX_FRAME: usize = 2 << 20;

/// How many large payloads may be under way at once, in each direction.
const LANES: usize = 4;
