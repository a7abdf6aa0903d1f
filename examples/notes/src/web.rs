//! `GET /notes`, `POST /notes`, and a WebSocket of new notes at `/live`.

use axum::Router;
use axum::extract::State;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use weavelet::http::HttpLayer;
use weavelet::{Listener, Ref, Result, Shutdown, Streaming};

use crate::{Store, StoreError};

pub(crate) struct Server {
    store: Ref<dyn Store>,
    web: Listener,
}

#[weavelet::component(Main)]
impl Server {
    async fn start(store: Ref<dyn Store>, web: Listener) -> Result<Self> {
        Ok(Self { store, web })
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        let router = Router::new()
            .route("/notes", get(latest).post(add))
            .route("/live", get(live))
            .with_state(self.store.clone())
            .layer(HttpLayer::new().end_events_on(shutdown.clone()));
        Ok(axum::serve(self.web.clone(), router).with_graceful_shutdown(shutdown).await?)
    }
}

async fn latest(State(store): State<Ref<dyn Store>>) -> Result<String, StoreError> {
    Ok(store.latest().await?.into_iter().map(|text| text + "\n").collect())
}

async fn add(State(store): State<Ref<dyn Store>>, text: String) -> Result<String, StoreError> {
    Ok(format!("{}\n", store.add(&text).await?))
}

async fn live(State(store): State<Ref<dyn Store>>, upgrade: WebSocketUpgrade) -> Response {
    match store.follow().await {
        Ok(notes) => upgrade.on_upgrade(|socket| forward(notes, socket)),
        Err(error) => failure(&error),
    }
}

async fn forward(mut notes: Streaming<String>, mut socket: WebSocket) {
    loop {
        let message = tokio::select! {
            note = notes.next() => match note {
                Some(Ok(text)) => Message::text(text),
                _ => Message::Close(Some(CloseFrame { code: close_code::AGAIN, reason: "".into() })),
            },
            heard = socket.recv() => match heard {
                Some(Ok(_)) => continue,
                _ => return,
            },
        };
        let is_last = matches!(message, Message::Close(_));
        if socket.send(message).await.is_err() || is_last {
            return;
        }
    }
}

impl IntoResponse for StoreError {
    fn into_response(self) -> Response {
        match self {
            Self::Invalid => (StatusCode::BAD_REQUEST, format!("{self}\n")).into_response(),
            Self::Database(_) | Self::Remote(_) => failure(&self),
        }
    }
}

fn failure(error: &dyn std::fmt::Display) -> Response {
    tracing::error!("{error}");
    (StatusCode::SERVICE_UNAVAILABLE, "try again later\n").into_response()
}
