//! The HTTP under instant-acme. It bounds each exchange, and keeps what that crate drops: `Retry-After`.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::RETRY_AFTER;
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::client::legacy::Client as Hyper;
use hyper_util::rt::TokioExecutor;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use parking_lot::Mutex;
use weavelet_wire::root_cause;
use weavelet_wire::transport::lifetime;
use weaver_topology::{Acme, PrivateFile};

use crate::base::outbound::{self, Connector};

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_RESPONSE: usize = 256 << 10;

#[derive(Clone)]
pub(super) struct Client {
    hyper: Hyper<Connector, BodyWrapper<Bytes>>,
    /// Until when a refusal has asked to be left alone, in seconds since 1970.
    retry_at: Arc<Mutex<Option<u64>>>,
}

impl Client {
    pub(super) fn new(acme: &Acme) -> Result<Self, String> {
        let read = |file: &PrivateFile| {
            file.text().map_err(|error| format!("cannot read {file}: {error}"))
        };
        let roots = acme.ca.as_ref().map(read).transpose()?;
        let roots = roots.as_ref().zip(acme.ca.as_ref());
        let roots = roots.map(|(text, file)| (text.as_bytes(), file.path.as_path()));
        let tls = outbound::trusting(&acme.directory, roots)?.with_no_client_auth();
        let hyper = Hyper::builder(TokioExecutor::new()).build(outbound::connector(tls));
        Ok(Self { hyper, retry_at: Arc::default() })
    }

    pub(super) fn retry_at(&self) -> Option<u64> {
        *self.retry_at.lock()
    }

    async fn send(
        self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Result<BytesResponse, String> {
        let response = self.hyper.request(request).await.map_err(|error| root_cause(&error))?;
        let (head, body) = response.into_parts();
        let is_refusal = head.status.is_client_error() || head.status.is_server_error();
        let asked = head.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok());
        if let Some(time) = asked.filter(|_| is_refusal).and_then(retry_time) {
            *self.retry_at.lock() = Some(time);
        }
        let body = Limited::new(body, MAX_RESPONSE).collect().await;
        let body = body.map_err(|error| root_cause(&*error))?.to_bytes();
        // A proxy's page of error would otherwise be reported as bad JSON.
        if is_refusal && !body.trim_ascii_start().starts_with(b"{") {
            return Err(format!("it answers {}", head.status));
        }
        Ok(http::Response::from_parts(head, Full::new(body)).into())
    }
}

fn retry_time(value: &str) -> Option<u64> {
    match value.parse::<u64>() {
        Ok(seconds) => Some(lifetime::now().saturating_add(seconds).saturating_add(1)),
        Err(_) => {
            Some(httpdate::parse_http_date(value).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs())
        }
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, Error>> {
        let sent = tokio::time::timeout(TIMEOUT, self.clone().send(request));
        Box::pin(async {
            let sent = sent.await.unwrap_or_else(|_| Err(format!("no answer in {TIMEOUT:?}")));
            sent.map_err(|cause| Error::Other(cause.into()))
        })
    }
}
