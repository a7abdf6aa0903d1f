//! Sends one message to a collector, over HTTP or gRPC.

use std::io::{Read, Write};
use std::path::Path;

use bytes::Bytes;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderName, HeaderValue, TE};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use rustls::ClientConfig;
use weavelet_wire::root_cause;
use weavelet_wire::transport::pem;

use super::{Acknowledgement, Destination};
use crate::base::outbound::{self, Connector};

/// What gRPC puts before a message: a flag for compression, and the length.
const GRPC_PREFIX: usize = 5;
const MAX_RESPONSE: usize = 1 << 20;

pub(super) struct Collector {
    pub(super) destination: Destination,
    client: Client<Connector, Full<Bytes>>,
}

impl Collector {
    pub(super) fn new(destination: Destination) -> Result<Self, String> {
        let connector = outbound::connector(tls_config(&destination)?);
        let client =
            Client::builder(TokioExecutor::new()).http2_only(destination.grpc).build(connector);
        Ok(Self { destination, client })
    }

    pub(super) async fn send(&self, message: Vec<u8>) -> Acknowledgement {
        let sent = tokio::time::timeout(self.destination.timeout, self.post(message)).await;
        let late = |_| Err("the collector did not answer in time".to_owned());
        sent.unwrap_or_else(late).unwrap_or_else(Acknowledgement::later)
    }

    async fn post(&self, message: Vec<u8>) -> Result<Acknowledgement, String> {
        let Destination { uri, grpc, headers, gzip, .. } = &self.destination;
        let message =
            if *gzip { compress(&message).map_err(|error| error.to_string())? } else { message };
        let (kind, encoding, body) = if *grpc {
            let body =
                [&[u8::from(*gzip)][..], &(message.len() as u32).to_be_bytes(), &message].concat();
            ("application/grpc", HeaderName::from_static("grpc-encoding"), body)
        } else {
            ("application/x-protobuf", CONTENT_ENCODING, message)
        };
        let mut request =
            http::Request::post(uri).body(Full::from(body)).map_err(|error| error.to_string())?;
        request.headers_mut().clone_from(headers);
        request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        request.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
        request.headers_mut().extend(gzip.then(|| (encoding, HeaderValue::from_static("gzip"))));

        let (head, body) =
            self.client.request(request).await.map_err(|error| root_cause(&error))?.into_parts();
        let body = Limited::new(body, MAX_RESPONSE)
            .collect()
            .await
            .map_err(|error| root_cause(&*error))?;
        let status = tonic::Status::from_header_map(body.trailers().unwrap_or(&head.headers));
        let body = body.to_bytes();
        Ok(match status {
            Some(status) => Acknowledgement::of_grpc(&status, &grpc_message(&body)),
            None => Acknowledgement::of_http(head.status, &head.headers, &body),
        })
    }
}

/// A server may answer a compressed request in kind.
fn grpc_message(body: &[u8]) -> Vec<u8> {
    let message = body.get(GRPC_PREFIX..).unwrap_or_default();
    if body.first() != Some(&1) {
        return message.to_vec();
    }
    let mut plain = Vec::new();
    // If it is damaged, the status alone counts.
    let _ = GzDecoder::new(message).take(MAX_RESPONSE as u64).read_to_end(&mut plain);
    plain
}

fn compress(message: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(message)?;
    encoder.finish()
}

fn tls_config(
    Destination { uri, authorities, identity, .. }: &Destination,
) -> Result<ClientConfig, String> {
    let read = |path: &Path| {
        weaver_topology::read_regular(path)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))
    };
    let roots = authorities.as_deref().map(read).transpose()?;
    let builder =
        outbound::trusting(&uri.to_string(), roots.as_deref().zip(authorities.as_deref()))?;
    let Some((cert, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let (chain, private) = pem::identity((&read(cert)?, cert), (&read(key)?, key))
        .map_err(|invalid| invalid.to_string())?;
    builder.with_client_auth_cert(chain, private).map_err(|error| {
        format!("{} and {} are no usable pair: {error}", cert.display(), key.display())
    })
}
