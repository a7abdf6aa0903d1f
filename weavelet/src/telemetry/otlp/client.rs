//! Sends one message to a collector, over HTTP or gRPC.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HeaderValue, TE};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use weavelet_wire::root_cause;

use super::Destination;

pub(super) struct Collector {
    destination: Destination,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

impl Collector {
    pub(super) fn new(destination: Destination) -> Result<Self, String> {
        let (builder, provider) = (HttpsConnectorBuilder::new(), weavelet_wire::tls::provider());
        let builder = if destination.uri.scheme_str() == Some("https") {
            builder
                .with_provider_and_native_roots(provider)
                .map_err(|error| format!("no root certificates: {error}"))?
        } else {
            let config = rustls::ClientConfig::builder_with_provider(provider)
                .with_safe_default_protocol_versions();
            let config = config
                .map_err(|error| error.to_string())?
                .with_root_certificates(rustls::RootCertStore::empty());
            builder.with_tls_config(config.with_no_client_auth())
        };
        let connector = builder.https_or_http().enable_all_versions().build();
        let client =
            Client::builder(TokioExecutor::new()).http2_only(destination.grpc).build(connector);
        Ok(Self { destination, client })
    }

    pub(super) fn interval(&self) -> Duration {
        self.destination.interval
    }

    /// An error means that the message is worth sending again.
    pub(super) async fn send(&self, message: Vec<u8>) -> Result<(), String> {
        let sent = tokio::time::timeout(self.destination.timeout, self.post(message)).await;
        sent.unwrap_or_else(|_| Err("the collector did not answer in time".to_owned()))
    }

    async fn post(&self, message: Vec<u8>) -> Result<(), String> {
        let Destination { uri, grpc, headers, .. } = &self.destination;
        let (kind, body) = match grpc {
            true => (
                "application/grpc",
                [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat(),
            ),
            false => ("application/x-protobuf", message),
        };
        let mut request =
            http::Request::post(uri).body(Full::from(body)).map_err(|error| error.to_string())?;
        request.headers_mut().clone_from(headers);
        request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        request.headers_mut().insert(TE, HeaderValue::from_static("trailers"));

        let (head, body) =
            self.client.request(request).await.map_err(|error| root_cause(&error))?.into_parts();
        let body =
            Limited::new(body, 1 << 20).collect().await.map_err(|error| root_cause(&*error))?;
        let code = tonic::Status::from_header_map(body.trailers().unwrap_or(&head.headers))
            .map(|status| status.code());
        let answer = match code {
            Some(code) if code != tonic::Code::Ok => format!("{code:?}"),
            _ if head.status.is_success() => return Ok(()),
            _ => head.status.to_string(),
        };
        let cause = format!("the collector answered {answer}");
        if code == Some(tonic::Code::Unavailable) || matches!(head.status.as_u16(), 429 | 502..=504)
        {
            return Err(cause);
        }
        crate::telemetry::logs::warn_once(format!("dropped telemetry: {cause}"), None);
        Ok(())
    }
}
