//! The floor: bytes there and back on tokio's sockets, with no framing.

use anyhow::{Result, bail};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;

use super::drive::{self, drive};
use super::{Job, Payload};

pub(super) async fn accept(port: u16) -> Result<TcpStream> {
    let listener = TcpListener::bind(("127.0.0.1", port)).await?;
    println!(" ready ");
    let (stream, _) = listener.accept().await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

pub(super) async fn connect(port: u16) -> Result<TcpStream> {
    let stream = TcpStream::connect(("127.0.0.1", port)).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

pub(super) async fn serve(port: u16) -> Result<()> {
    let (mut from, mut to) = accept(port).await?.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut from, &mut to).await }).await??;
    Ok(())
}

pub(super) async fn call(port: u16, job: Job) -> Result<()> {
    let Payload::Bytes(len) = job.payload else { bail!("TCP is measured with bytes only") };
    let stream: &Mutex<TcpStream> = Box::leak(Box::new(Mutex::new(connect(port).await?)));
    let echo = move |mut message: Vec<u8>| async move {
        let mut stream = stream.lock().await;
        stream.write_all(&message).await?;
        message.fill(0);
        stream.read_exact(&mut message).await?;
        Ok(message)
    };
    drive(job, drive::bytes(len), echo).await
}
