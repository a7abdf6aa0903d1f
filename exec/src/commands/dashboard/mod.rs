//! `weaver dashboard`.

mod rates;
mod search;
mod watch;

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{Query, Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use ring::digest::{SHA256, digest};
use tokio::sync::watch::{Receiver, channel};
use weavelet_wire::unique_id;

use crate::fleet::Fleet;
use search::{Searches, Wanted};
use watch::Look;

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
    // Every user of this machine can reach the port, so the page lies below a path that none can guess.
    let root = format!("/{:016x}{:016x}", unique_id(), unique_id());
    say!("http://{}{root}/", socket.local_addr()?);
    let site =
        Router::new().fallback(respond).with_state(Site { root, state, searches: Arc::default() });
    crate::base::output::end_with_reader();
    let watch = async {
        loop {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            sender.send_replace(watcher.look().await);
        }
    };
    tokio::select! {
        served = axum::serve(socket, site) => Ok(served?),
        never = watch => never,
    }
}

#[derive(Clone)]
struct Site {
    root: String,
    state: Receiver<Arc<Look>>,
    searches: Arc<Searches>,
}

async fn respond(State(Site { root, state, searches }): State<Site>, request: Request) -> Response {
    // Any site could point a name of its own at loopback, and then read this one.
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| host.to_str().ok()?.parse::<axum::http::uri::Authority>().ok());
    if !host.is_some_and(|host| ["127.0.0.1", "localhost", "[::1]"].contains(&host.host())) {
        return (StatusCode::FORBIDDEN, "open this page as localhost or 127.0.0.1\n")
            .into_response();
    }
    let Some(path) = below(&root, request.uri().path()) else {
        return (
            StatusCode::FORBIDDEN,
            "open the whole address that `weaver dashboard` has printed\n",
        )
            .into_response();
    };
    let Ok(Query(wanted)) = Query::<Wanted>::try_from_uri(request.uri()) else {
        return StatusCode::BAD_REQUEST.into_response();
    };
    let look = Arc::clone(&state.borrow());
    let (kind, body) = match path {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            return StatusCode::METHOD_NOT_ALLOWED.into_response();
        }
        "" => return Redirect::temporary(&format!("{root}/")).into_response(),
        "/" => ("text/html; charset=utf-8", include_str!("assets/index.html").to_owned()),
        "/style.css" => ("text/css", include_str!("assets/style.css").to_owned()),
        "/page.js" => ("text/javascript", include_str!("assets/page.js").to_owned()),
        "/drawing.js" => ("text/javascript", include_str!("assets/drawing.js").to_owned()),
        "/traces.js" => ("text/javascript", include_str!("assets/traces.js").to_owned()),
        "/dom.js" => ("text/javascript", include_str!("assets/dom.js").to_owned()),
        "/logs.js" => ("text/javascript", include_str!("assets/logs.js").to_owned()),
        "/tables.js" => ("text/javascript", include_str!("assets/tables.js").to_owned()),
        "/state.json" => ("application/json", look.json(&wanted.query)),
        "/logs.json" => {
            ("application/json", searches.find(wanted, &look.replicas).await.to_string())
        }
        _ => return StatusCode::NOT_FOUND.into_response(),
    };
    let headers = [
        (header::CONTENT_TYPE, kind),
        (
            header::CONTENT_SECURITY_POLICY,
            "default-src 'self'; img-src data:; frame-ancestors 'none'",
        ),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers.map(|(name, value)| (name, HeaderValue::from_static(value))), body).into_response()
}

/// The rest of `path` after `root`. Hashes are compared, so that the time tells nothing of `root`.
fn below<'a>(root: &str, path: &'a str) -> Option<&'a str> {
    let (given, rest) = path.split_at_checked(root.len())?;
    let [given, root] = [given, root].map(|text| digest(&SHA256, text.as_bytes()));
    (given.as_ref() == root.as_ref()).then_some(rest)
}
