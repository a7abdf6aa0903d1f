//! Serves the listener `outside` in each of the ways that an app may.

use std::net::SocketAddr;

use axum::extract::ws::{Message, WebSocket};
use axum::extract::{ConnectInfo, Path, WebSocketUpgrade};
use axum::http::StatusCode;
use axum::response::sse::{Event, Sse};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::io::AsyncWriteExt;
use weavelet::http::HttpLayer;
use weavelet::{Config, Listener, Result, Shutdown};

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Way {
    Axum,
    Tonic,
    Tokio,
    Accept,
}

#[derive(Deserialize)]
pub(crate) struct Settings {
    with: Way,
}

#[weavelet::interface]
pub(crate) trait Outside {}

pub(crate) struct Server(Listener, Config<Settings>);

impl Outside for Server {}

#[weavelet::component(Outside)]
impl Server {
    async fn start(outside: Listener, settings: Config<Settings>) -> Result<Self> {
        Ok(Self(outside, settings))
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        let listener = self.0.clone();
        let events = || stream::iter([std::io::Result::Ok(Event::default().data("hello"))]);
        let router = axum::Router::new()
            .route("/peer", get(async |peer: ConnectInfo<SocketAddr>| peer.ip().to_string()))
            .route(
                "/events",
                get(move || async move { Sse::new(events().chain(stream::pending())) }),
            )
            .route("/status/{code}", get(status))
            .route("/upload", post(async |body: String| body.len().to_string()))
            .route("/echo", get(async |upgrade: WebSocketUpgrade| upgrade.on_upgrade(echo)))
            .layer(HttpLayer::new().end_events_on(shutdown.clone()))
            .into_make_service_with_connect_info::<SocketAddr>();
        match self.1.with {
            Way::Axum => {
                axum::serve(listener.tap_io(|_| {}), router)
                    .with_graceful_shutdown(shutdown)
                    .await?;
            }
            Way::Tokio => {
                axum::serve(listener.into_tokio()?, router)
                    .with_graceful_shutdown(shutdown)
                    .await?;
            }
            Way::Tonic => {
                tonic::transport::Server::builder()
                    .add_service(tonic_health::server::health_reporter().1)
                    .serve_with_incoming_shutdown(
                        listener.protocols(&["h2"]).connections(),
                        shutdown,
                    )
                    .await?;
            }
            Way::Accept => {
                while let Some((mut stream, _)) = listener.accept().await {
                    stream.write_all(b"plain text").await?;
                }
            }
        }
        Ok(())
    }
}

/// It panics for a code that is none.
async fn status(Path(code): Path<u16>) -> StatusCode {
    StatusCode::from_u16(code).expect("told to panic")
}

async fn echo(mut socket: WebSocket) {
    while let Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) = socket.recv().await {
        if socket.send(message).await.is_err() {
            return;
        }
    }
}
