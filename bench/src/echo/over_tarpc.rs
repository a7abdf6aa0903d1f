//! tarpc at its best: bincode, and `Bytes`, which serde does not walk byte by byte.

use anyhow::{Result, bail};
use bytes::Bytes;
use futures_util::StreamExt;
use tarpc::context::{self, Context};
use tarpc::serde_transport::Transport;
use tarpc::server::{BaseChannel, Channel};
use tarpc::tokio_serde::formats::Bincode;

use super::drive::{self, drive};
use super::{Job, Payload, over_tcp};

#[tarpc::service]
trait Echo {
    async fn bytes(value: Bytes) -> Bytes;
}

#[derive(Clone)]
struct Server;

impl Echo for Server {
    async fn bytes(self, _: Context, value: Bytes) -> Bytes {
        value
    }
}

pub(super) async fn serve(port: u16) -> Result<()> {
    let transport = Transport::from((over_tcp::accept(port).await?, Bincode::default()));
    let requests = BaseChannel::with_defaults(transport).execute(Server.serve());
    // On a worker, as the other servers are, and not on the thread that waits in `main`.
    Ok(tokio::spawn(requests.for_each(async |request| drop(tokio::spawn(request)))).await?)
}

pub(super) async fn call(port: u16, job: Job) -> Result<()> {
    let Payload::Bytes(len) = job.payload else { bail!("tarpc is measured with bytes only") };
    let transport = Transport::from((over_tcp::connect(port).await?, Bincode::default()));
    let client: &EchoClient =
        Box::leak(Box::new(EchoClient::new(Default::default(), transport).spawn()));
    drive(job, drive::bytes(len).into(), move |m| async move {
        Ok(client.bytes(context::current(), m).await?)
    })
    .await
}
