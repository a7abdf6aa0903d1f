//! Frames as the messages of an RPC.

use bytes::Buf;
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use super::Frame;

/// The path of the RPC.
pub const PATH: &str = "/weaver.v1.Node/Calls";

/// Lets tonic carry frames.
#[derive(Clone, Copy)]
pub struct FrameCodec;

impl Codec for FrameCodec {
    type Encode = Frame;
    type Decode = Frame;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for FrameCodec {
    type Item = Frame;
    type Error = Status;

    fn encode(&mut self, frame: Frame, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.reserve(frame.weight());
        frame.write(out);
        Ok(())
    }
}

impl Decoder for FrameCodec {
    type Item = Frame;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<Frame>, Status> {
        let frame = Frame::read(bytes.copy_to_bytes(bytes.remaining()));
        frame.map(Some).ok_or_else(|| Status::invalid_argument("the peer sent a malformed frame"))
    }
}
