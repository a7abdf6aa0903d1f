//! Writes all the frames that are ready in one system call.

use std::io::{self, IoSlice};

use bytes::{BufMut, Bytes};
use futures_util::StreamExt;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::peer::stream::{CHUNK, Frame, Outgoing};

/// A longer body is written from where it is.
const LONGEST_COPY: usize = 4 << 10;

pub(super) async fn write_all(
    mut outgoing: Outgoing,
    mut io: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut batch = Batch::default();
    while let Some(first) = outgoing.next().await {
        batch.push(&first);
        while batch.len < CHUNK
            && let Some(frame) = outgoing.ready()
        {
            batch.push(&frame);
        }
        batch.write_to(&mut io).await?;
        io.flush().await?;
    }
    Ok(())
}

#[derive(Default)]
struct Batch {
    copied: Vec<u8>,
    /// The long bodies, each with the place in `copied` at which it belongs.
    bodies: Vec<(usize, Bytes)>,
    len: usize,
}

impl Batch {
    fn push(&mut self, frame: &Frame) {
        self.copied.put_u32(0);
        let start = self.copied.len();
        let body = frame.write_head(&mut self.copied);
        let len = self.copied.len() - start + body.len();
        self.copied[start - 4..start].copy_from_slice(&(len as u32).to_be_bytes());
        self.len += len;
        if body.len() > LONGEST_COPY {
            self.bodies.push((self.copied.len(), body.clone()));
        } else {
            self.copied.put_slice(body);
        }
    }

    async fn write_to(&mut self, io: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        if self.bodies.is_empty() {
            io.write_all(&self.copied).await?;
        } else {
            write_all_vectored(io, &mut self.slices()).await?;
        }
        self.copied.clear();
        self.bodies.clear();
        self.len = 0;
        Ok(())
    }

    fn slices(&self) -> Vec<IoSlice<'_>> {
        let mut slices = Vec::with_capacity(2 * self.bodies.len() + 1);
        let mut done = 0;
        for (place, body) in &self.bodies {
            slices.extend([IoSlice::new(&self.copied[done..*place]), IoSlice::new(body)]);
            done = *place;
        }
        slices.push(IoSlice::new(&self.copied[done..]));
        slices
    }
}

async fn write_all_vectored(
    io: &mut (impl AsyncWrite + Unpin),
    mut slices: &mut [IoSlice<'_>],
) -> io::Result<()> {
    while !slices.is_empty() {
        match io.write_vectored(slices).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut slices, written),
        }
    }
    Ok(())
}
