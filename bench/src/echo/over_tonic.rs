//! tonic: one unary RPC for each call, on one connection.

use anyhow::Result;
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
        Payload::Products(count) => {
            let message = ProductList { value: drive::products(count).put() };
            drive(job, message, move |m| async move {
                Ok(client.clone().products(m).await?.into_inner())
            })
            .await
        }
    }
}
