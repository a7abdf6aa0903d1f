//! tonic: one unary RPC for each call, on one connection.

use anyhow::Result;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::drive::{self, drive};
use super::{Job, Payload};
use crate::grpc::pb::echo_client::EchoClient;
use crate::grpc::pb::echo_server::{Echo, EchoServer};
use crate::grpc::pb::{Blob, ProductList};
use crate::grpc::{self, Field};

struct Server;

#[tonic::async_trait]
impl Echo for Server {
    type RepeatStream = BoxStream<'static, Result<Blob, Status>>;

    async fn repeat(&self, request: Request<Blob>) -> Result<Response<Self::RepeatStream>, Status> {
        Ok(stream::repeat(request.into_inner()).map(Ok).boxed().into())
    }

    async fn bytes(&self, request: Request<Blob>) -> Result<Response<Blob>, Status> {
        Ok(request.into_inner().into())
    }

    async fn products(
        &self,
        request: Request<ProductList>,
    ) -> Result<Response<ProductList>, Status> {
        Ok(request.into_inner().into())
    }
}

pub(super) async fn serve(port: u16) -> Result<()> {
    grpc::serve(Routes::new(EchoServer::new(Server)), port).await
}

pub(super) async fn call(port: u16, job: Job) -> Result<()> {
    let client: &EchoClient<_> = Box::leak(Box::new(EchoClient::new(grpc::channel(port)?)));
    match job.payload {
        Payload::Bytes(len) | Payload::Vec(len) => {
            let message = Blob { value: drive::bytes(len).into() };
            drive(
                job,
                message,
                move |m| async move { Ok(client.clone().bytes(m).await?.into_inner()) },
            )
            .await
        }
        Payload::Stream(len) => {
            let item = Blob { value: drive::bytes(len).into() };
            let items = client.clone().repeat(item.clone()).await?.into_inner();
            drive::read(job, item, items.err_into()).await
        }
        Payload::Export => anyhow::bail!("only Weaver's memory is measured"),
        Payload::Products(count) => {
            let message = ProductList { value: drive::products(count).put() };
            drive(job, message, move |m| async move {
                Ok(client.clone().products(m).await?.into_inner())
            })
            .await
        }
    }
}
