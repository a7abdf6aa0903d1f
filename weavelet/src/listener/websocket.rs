//! Stands between a WebSocket and the app, so that the node can say goodbye on it when it stops.
//!
//! A Close frame may come only between two other frames, so this follows where the app's frames end.

use std::io;
use std::pin::pin;
use std::time::Duration;

use tokio::io::{
    AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, DuplexStream, ReadHalf,
};
use tokio_util::sync::CancellationToken;

use super::secured::Secured;

const CLOSE_OPCODE: u8 = 8;
/// A Close frame with the status 1001, "going away".
const GOING_AWAY: [u8; 4] = [0x80 | CLOSE_OPCODE, 2, 0x03, 0xe9];
/// How long a client may take to hang up once the app's side has ended.
const LINGER: Duration = Duration::from_millis(500);

/// The length of the response's head, if `written` holds a whole one that begins a WebSocket.
pub(super) fn upgrade_len(written: &[u8]) -> Option<usize> {
    let len = written.windows(4).position(|window| window == b"\r\n\r\n")? + 4;
    let mut lines = written[..len].split(|&byte| byte == b'\n');
    lines.any(|line| line.trim_ascii().eq_ignore_ascii_case(b"upgrade: websocket")).then_some(len)
}

/// The first `head` bytes from the app are its HTTP response.
pub(super) async fn relay(
    client: Secured,
    app: DuplexStream,
    head: usize,
    stop: CancellationToken,
) {
    let (mut from_client, to_client) = tokio::io::split(client);
    let (from_app, mut to_app) = tokio::io::split(app);
    let mut inward = pin!(async {
        // However it ends, the app must see the end.
        let _ = tokio::io::copy(&mut from_client, &mut to_app).await;
        let _ = to_app.shutdown().await;
    });
    let mut outward = pin!(forward(BufReader::new(from_app), to_client, head, &stop));
    tokio::select! {
        // Closing with bytes unread would reset the connection, and the client might lose the last frame.
        _ = &mut outward => drop(tokio::time::timeout(LINGER, inward).await),
        () = &mut inward => drop(tokio::time::timeout(LINGER, outward).await),
    }
}

async fn forward(
    mut from: BufReader<ReadHalf<DuplexStream>>,
    to: impl AsyncWrite + Unpin,
    head: usize,
    stop: &CancellationToken,
) -> io::Result<()> {
    let mut to = tokio::io::BufWriter::new(to);
    let mut left = head as u64;
    let mut has_closed = false;
    loop {
        tokio::io::copy_buf(&mut (&mut from).take(left), &mut to).await?;
        let has_more = match stop.run_until_cancelled(from.fill_buf()).await {
            Some(buffered) => !buffered?.is_empty(),
            None => false,
        };
        if !has_more {
            if stop.is_cancelled() && !has_closed {
                to.write_all(&GOING_AWAY).await?;
            }
            return to.shutdown().await;
        }
        // A server's frames have no mask.
        let mut header = [0; 10];
        from.read_exact(&mut header[..2]).await?;
        let end = match header[1] & 0x7f {
            126 => 4,
            127 => 10,
            _ => 2,
        };
        from.read_exact(&mut header[2..end]).await?;
        let extended = header[2..end].iter().fold(0, |len, &byte| len << 8 | u64::from(byte));
        left = if end == 2 { u64::from(header[1] & 0x7f) } else { extended };
        has_closed |= header[0] & 0x0f == CLOSE_OPCODE;
        to.write_all(&header[..end]).await?;
    }
}
