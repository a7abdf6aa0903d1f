//! `weaver dashboard`.

mod rates;
mod watch;

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tokio::sync::watch::{Receiver, channel};

use crate::remote::Fleet;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The port on loopback [default: any that is free]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
}

pub(crate) async fn run(fleet: Fleet, options: Options) -> Result<()> {
    let socket = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, options.port)).await;
    let socket = socket.with_context(|| {
        format!("cannot listen on port {}; choose another with --port", options.port)
    })?;
    let mut watcher = watch::Watcher::new(fleet);
    let (sender, state) = channel(watcher.look().await);
    say!("http://{}", socket.local_addr()?);
    crate::output::end_with_reader();
    let watch = async {
        loop {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            sender.send_replace(watcher.look().await);
        }
    };
    tokio::select! {
        served = axum::serve(socket, Router::new().fallback(respond).with_state(state)) => Ok(served?),
        never = watch => never,
    }
}

async fn respond(State(state): State<Receiver<String>>, request: Request) -> Response {
    // Any site could point a name of its own at loopback, and then read this one.
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| host.to_str().ok()?.parse::<axum::http::uri::Authority>().ok());
    if !host.is_some_and(|host| ["127.0.0.1", "localhost", "[::1]"].contains(&host.host())) {
        return (StatusCode::FORBIDDEN, "open this page as localhost or 127.0.0.1\n")
            .into_response();
    }
    let (kind, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            return StatusCode::METHOD_NOT_ALLOWED.into_response();
        }
        "/" => ("text/html; charset=utf-8", include_str!("assets/index.html").to_owned()),
        "/style.css" => ("text/css", include_str!("assets/style.css").to_owned()),
        "/page.js" => ("text/javascript", include_str!("assets/page.js").to_owned()),
        "/drawing.js" => ("text/javascript", include_str!("assets/drawing.js").to_owned()),
        "/traces.js" => ("text/javascript", include_str!("assets/traces.js").to_owned()),
        "/dom.js" => ("text/javascript", include_str!("assets/dom.js").to_owned()),
        "/state.json" => ("application/json", state.borrow().clone()),
        _ => return StatusCode::NOT_FOUND.into_response(),
    };
    let headers = [
        (header::CONTENT_TYPE, kind),
        (
            header::CONTENT_SECURITY_POLICY,
            "default-src 'self'; img-src data:; frame-ancestors 'none'",
        ),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers.map(|(name, value)| (name, HeaderValue::from_static(value))), body).into_response()
}
