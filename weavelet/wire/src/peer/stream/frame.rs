//! Frames, and their bytes.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, TryGetError};
use tokio::time::Instant;

/// One message of the stream. On the wire it is a tag byte, then its fields, big-endian.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// A [`Hello`](crate::peer::handshake::Hello), as JSON.
    Hello(Bytes),
    /// A [`Welcome`](crate::peer::handshake::Welcome), as JSON.
    Welcome(Bytes),
    /// Why the callee will not talk, as text.
    Reject(Bytes),
    /// A [`State`](crate::peer::handshake::State) for each component of the `Welcome`.
    States(Bytes),
    /// A call to a method.
    Call(CallFrame),
    /// The caller no longer waits for this call.
    Cancel(u64),
    /// How a call ended, with its result or its error.
    Reply(u64, ReplyStatus, Bytes),
    /// A leading part of the payload of a `Call` or `Reply`, which itself carries the last part.
    Chunk {
        /// The id of the call.
        id: u64,
        /// At most a [`CHUNK`](super::CHUNK).
        part: Bytes,
        /// How many bytes of the payload follow.
        rest: u64,
    },
    /// The callee's last frame: no call that is still unanswered has started, or will.
    Goodbye,
    /// Says that bytes are arriving.
    Receipt,
    /// Asks the callee for a sign of life, on a connection that has no pulse beside it.
    Ping,
    /// The answer, with the callee's [clock](crate::peer::pulse::clock).
    Pong(i64),
    /// Asks the caller whether it still holds the link, at this time of the callee's clock.
    Doubt(i64),
    /// The answer. Its times are by the callee's clock.
    Hold {
        /// The time of the `Doubt`.
        asked: i64,
        /// The caller will not give the link up for silence before this.
        until: i64,
    },
    /// Something about a stream of the call with this id. Only a method that has one causes these.
    Flow(u64, Flow),
}

/// What the writer of a stream says to its reader, or the reader to the writer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Encoded items.
    Items {
        /// At most a [`CHUNK`](super::CHUNK).
        bytes: Bytes,
        /// False if the last item goes on in the next frame.
        is_whole: bool,
    },
    /// The stream is complete.
    End,
    /// The stream is not complete, and never will be. The payload says why.
    Cut(Bytes),
    /// The reader has room for this many more bytes.
    Credit(u32),
    /// The reader will read no more.
    Stop,
}

/// A call to a method.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallFrame {
    /// Unique on its stream.
    pub id: u64,
    /// The component's index in the `Welcome`.
    pub component: u16,
    /// The method's index in that component.
    pub method: u16,
    /// The calling component's index in the `Hello`.
    pub caller: u16,
    /// It travels as the time that is left, so clocks need not agree.
    pub deadline: Instant,
    /// The deadline by the callee's [clock](crate::peer::pulse::clock). Only this shows how long the frame
    /// has been on its way.
    pub expires: i64,
    /// By the same clock, this is the earliest time at which the caller may give the
    /// link up for silence. A callee that is later must [ask](Frame::Doubt) before it starts the call.
    pub start_by: Option<i64>,
    /// Metadata and trace context.
    pub baggage: Bytes,
    /// The arguments.
    pub payload: Bytes,
}

/// How a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum ReplyStatus {
    /// The method returned, with a value or an error of its own.
    Returned,
    /// Did not start: the component is starting or draining, or the call came too late.
    NotServing,
    /// Did not start: the node is at its limit.
    Overloaded,
    /// The call failed for a reason that no other replica would mend. The payload says which.
    Failed,
    /// Did not start: the node holds too many bytes of arguments just now.
    NoRoom,
}

impl ReplyStatus {
    const ALL: [Self; 5] =
        [Self::Returned, Self::NotServing, Self::Overloaded, Self::Failed, Self::NoRoom];
}

impl Frame {
    /// The id and the payload of a frame that may be cut into chunks.
    pub(super) fn payload_mut(&mut self) -> Option<(u64, &mut Bytes)> {
        match self {
            Self::Call(CallFrame { id, payload, .. }) | Self::Reply(id, _, payload) => {
                Some((*id, payload))
            }
            _ => None,
        }
    }

    /// Roughly how much memory the frame holds.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Call(call) => call.baggage.len() + call.payload.len(),
                Self::Hello(bytes)
                | Self::Welcome(bytes)
                | Self::Reject(bytes)
                | Self::States(bytes) => bytes.len(),
                Self::Reply(_, _, bytes)
                | Self::Chunk { part: bytes, .. }
                | Self::Flow(_, Flow::Items { bytes, .. } | Flow::Cut(bytes)) => bytes.len(),
                Self::Flow(..)
                | Self::Cancel(_)
                | Self::Goodbye
                | Self::Receipt
                | Self::Ping
                | Self::Pong(_)
                | Self::Doubt(_)
                | Self::Hold { .. } => 0,
            }
    }

    /// Writes the frame.
    pub fn write(&self, out: &mut impl BufMut) {
        let body = self.write_head(out);
        out.put_slice(body);
    }

    /// Writes all but the frame's last field, which it returns.
    pub(super) fn write_head(&self, out: &mut impl BufMut) -> &Bytes {
        static NONE: Bytes = Bytes::new();
        let mut head = [0; 43];
        let mut fields = &mut head[1..];
        let none = &NONE;
        let (tag, baggage, body) = match self {
            Self::Hello(json) => (0, none, json),
            Self::Welcome(json) => (1, none, json),
            Self::Reject(text) => (2, none, text),
            Self::States(states) => (3, none, states),
            Self::Call(call) => {
                let left = call.deadline.saturating_duration_since(Instant::now());
                fields.put_u64(call.id);
                fields.put_u16(call.component);
                fields.put_u16(call.method);
                fields.put_u16(call.caller);
                fields.put_u64(left.as_micros().try_into().unwrap_or(u64::MAX));
                fields.put_u32(call.baggage.len().try_into().unwrap_or(u32::MAX));
                fields.put_i64(call.expires);
                call.start_by.inspect(|&time| fields.put_i64(time));
                (if call.start_by.is_some() { 18 } else { 9 }, &call.baggage, &call.payload)
            }
            Self::Cancel(id) => {
                fields.put_u64(*id);
                (5, none, none)
            }
            Self::Reply(id, status, payload) => {
                fields.put_u64(*id);
                fields.put_u8(*status as u8);
                (6, none, payload)
            }
            Self::Chunk { id, part, rest } => {
                fields.put_u64(*id);
                fields.put_u64(*rest);
                (17, none, part)
            }
            Self::Goodbye => (8, none, none),
            Self::Receipt => (10, none, none),
            Self::Ping => (21, none, none),
            Self::Pong(time) => {
                fields.put_i64(*time);
                (22, none, none)
            }
            Self::Doubt(asked) => {
                fields.put_i64(*asked);
                (19, none, none)
            }
            Self::Hold { asked, until } => {
                fields.put_i64(*asked);
                fields.put_i64(*until);
                (20, none, none)
            }
            Self::Flow(id, flow) => {
                fields.put_u64(*id);
                match flow {
                    Flow::Items { bytes, is_whole } => (11 + u8::from(*is_whole), none, bytes),
                    Flow::End => (13, none, none),
                    Flow::Cut(error) => (14, none, error),
                    Flow::Credit(bytes) => {
                        fields.put_u32(*bytes);
                        (15, none, none)
                    }
                    Flow::Stop => (16, none, none),
                }
            }
        };
        let unused = fields.len();
        head[0] = tag;
        out.put_slice(&head[..head.len() - unused]);
        out.put_slice(baggage);
        body
    }

    /// Reads a frame that fills `bytes`, or `None` if they are not one.
    pub fn read(bytes: Bytes) -> Option<Self> {
        Self::try_read(bytes).ok().flatten()
    }

    fn try_read(mut bytes: Bytes) -> Result<Option<Self>, TryGetError> {
        /// Far enough to mean "never", near enough not to overflow an `Instant`.
        const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
        Ok(Some(match bytes.try_get_u8()? {
            0 => Self::Hello(bytes),
            1 => Self::Welcome(bytes),
            2 => Self::Reject(bytes),
            3 => Self::States(bytes),
            tag @ (9 | 18) => {
                let id = bytes.try_get_u64()?;
                let component = bytes.try_get_u16()?;
                let method = bytes.try_get_u16()?;
                let caller = bytes.try_get_u16()?;
                let deadline =
                    Instant::now() + Duration::from_micros(bytes.try_get_u64()?).min(LONGEST);
                let baggage_len = bytes.try_get_u32()? as usize;
                let expires = bytes.try_get_i64()?;
                let start_by = (tag == 18).then(|| bytes.try_get_i64()).transpose()?;
                let baggage = match baggage_len {
                    len if len <= bytes.len() => bytes.split_to(len),
                    _ => return Ok(None),
                };
                Self::Call(CallFrame {
                    id,
                    component,
                    method,
                    caller,
                    deadline,
                    expires,
                    start_by,
                    baggage,
                    payload: bytes,
                })
            }
            5 => Self::Cancel(bytes.try_get_u64()?),
            6 => {
                match (bytes.try_get_u64()?, ReplyStatus::ALL.get(usize::from(bytes.try_get_u8()?)))
                {
                    (id, Some(&status)) => Self::Reply(id, status, bytes),
                    (_, None) => return Ok(None),
                }
            }
            17 => Self::Chunk { id: bytes.try_get_u64()?, rest: bytes.try_get_u64()?, part: bytes },
            8 => Self::Goodbye,
            10 => Self::Receipt,
            tag @ (11 | 12) => {
                Self::Flow(bytes.try_get_u64()?, Flow::Items { bytes, is_whole: tag == 12 })
            }
            13 => Self::Flow(bytes.try_get_u64()?, Flow::End),
            14 => Self::Flow(bytes.try_get_u64()?, Flow::Cut(bytes)),
            15 => Self::Flow(bytes.try_get_u64()?, Flow::Credit(bytes.try_get_u32()?)),
            16 => Self::Flow(bytes.try_get_u64()?, Flow::Stop),
            19 => Self::Doubt(bytes.try_get_i64()?),
            20 => Self::Hold { asked: bytes.try_get_i64()?, until: bytes.try_get_i64()? },
            21 => Self::Ping,
            22 => Self::Pong(bytes.try_get_i64()?),
            _ => return Ok(None),
        }))
    }
}
