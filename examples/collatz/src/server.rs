//! `GET /?x=6`.

use std::num::NonZeroU64;

use axum::Router;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use weavelet::http::HttpLayer;
use weavelet::{Listener, Ref, Result, Shutdown};

use crate::steps::{Even, Odd, StepError};

#[derive(Clone)]
pub(crate) struct Server {
    odd: Ref<dyn Odd>,
    even: Ref<dyn Even>,
    listener: Listener,
}

#[weavelet::component(Main)]
impl Server {
    async fn start(odd: Ref<dyn Odd>, even: Ref<dyn Even>, collatz: Listener) -> Result<Self> {
        Ok(Self { odd, even, listener: collatz })
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        let router =
            Router::new().route("/", get(page)).layer(HttpLayer::new()).with_state(self.clone());
        Ok(axum::serve(self.listener.clone(), router).with_graceful_shutdown(shutdown).await?)
    }

    async fn sequence(&self, mut x: u64) -> Result<String, StepError> {
        let mut lines = format!("{x}\n");
        while x != 1 {
            x = if x.is_multiple_of(2) {
                self.even.step(x).await?
            } else {
                self.odd.step(x).await?
            };
            lines += &format!("{x}\n");
        }
        Ok(lines)
    }
}

#[derive(serde::Deserialize)]
struct Start {
    x: NonZeroU64,
}

async fn page(
    State(server): State<Server>,
    start: Result<Query<Start>, QueryRejection>,
) -> Response {
    let Ok(Query(Start { x })) = start else {
        return (StatusCode::BAD_REQUEST, "give a whole number above 0, as in /?x=6\n")
            .into_response();
    };
    match server.sequence(x.get()).await {
        Ok(lines) => lines.into_response(),
        Err(overflow @ StepError::Overflow(_)) => {
            (StatusCode::BAD_REQUEST, format!("{overflow}\n")).into_response()
        }
        Err(StepError::Remote(error)) => weavelet::Error::from(error).into_response(),
        Err(error) => weavelet::Error::from(error).into_response(),
    }
}
