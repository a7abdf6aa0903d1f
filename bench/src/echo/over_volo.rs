//! volo-thrift with its default pool of connections, and at its best: the message is the bytes
//! themselves, with no struct around them.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use volo::client::MkClient;
use volo::net::incoming::DefaultIncoming;
use volo::service::Service;
use volo_thrift::ServerError;
use volo_thrift::client::ClientBuilder;
use volo_thrift::context::{CLIENT_CONTEXT_CACHE, ServerContext};
use volo_thrift::server::Server;

use super::drive::{self, drive};
use super::{Job, Payload};

struct Echo;

impl Service<ServerContext, Bytes> for Echo {
    type Response = Bytes;
    type Error = ServerError;

    async fn call(&self, _: &mut ServerContext, value: Bytes) -> Result<Bytes, ServerError> {
        Ok(value)
    }
}

impl<Client> MkClient<Client> for Echo {
    type Target = Client;

    fn mk_client(&self, client: Client) -> Client {
        client
    }
}

pub(super) async fn serve(port: u16) -> Result<()> {
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!(" ready ");
    Server::new(Echo).run(DefaultIncoming::from(listener)).await.map_err(|error| anyhow!(error))
}

pub(super) async fn call(port: u16, job: Job) -> Result<()> {
    let Payload::Bytes(len) = job.payload else { bail!("volo is measured with bytes only") };
    let builder: ClientBuilder<_, _, _, Bytes, Bytes, _, _, _> = ClientBuilder::new("echo", Echo);
    let client = &*Box::leak(Box::new(
        builder.address(SocketAddr::from((Ipv4Addr::LOCALHOST, port))).build(),
    ));
    drive(job, drive::bytes(len).into(), move |message: Bytes| async move {
        let mut context = client.make_cx("bytes", false);
        let mut answer = client.call(&mut context, message.clone()).await;
        // Its pool now and then loses the connection that a call was waiting for.
        for _ in 0..10 {
            if answer.is_err() {
                answer = client.call(&mut client.make_cx("bytes", false), message.clone()).await;
            }
        }
        // volo's generated clients reuse their contexts too.
        CLIENT_CONTEXT_CACHE.with_borrow_mut(|spare| {
            if spare.len() < spare.capacity() {
                spare.push(context);
            }
        });
        answer?.context("there is no answer")
    })
    .await
}
