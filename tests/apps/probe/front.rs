//! `GET /METHOD?…` makes a call, and answers with the stamp of each hop or with the error.
//! `GET /events` answers without end.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::get;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::Instant;
use weavelet::http::HttpLayer;
use weavelet::{CallContext, Config, Error, Listener, NodeInfo, Ref, Result, Shutdown};

use crate::back::{Back, Job, Middle, Stamp};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Settings {
    call_at_start: bool,
    /// `return` or `fail`.
    run: String,
    /// The per cent of requests that get a 500.
    error_percent: usize,
    /// Leaves out `HttpLayer`.
    bare: bool,
    /// Each request first sleeps, and then keeps its thread, for this many milliseconds.
    sleep: u64,
    block: u64,
}

#[derive(Clone)]
pub(crate) struct Server {
    middle: Ref<dyn Middle>,
    back: Ref<dyn Back>,
    web: Listener,
    node: NodeInfo,
    settings: Config<Settings>,
}

#[weavelet::component(Main)]
impl Server {
    async fn start(
        middle: Ref<dyn Middle>,
        back: Ref<dyn Back>,
        web: Listener,
        node: NodeInfo,
        settings: Config<Settings>,
    ) -> Result<Self> {
        tracing::info!("starting Main");
        if settings.call_at_start {
            middle.relay(Job::default()).await?;
        }
        Ok(Self { middle, back, web, node, settings })
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        match self.settings.run.as_str() {
            "return" => return Ok(()),
            "fail" => return Err(Error::msg("told to fail")),
            _ => {}
        }
        let router = axum::Router::new()
            .route("/{method}", get(serve))
            .route("/events", get(events))
            .with_state(self.clone());
        let router = if self.settings.bare { router } else { router.layer(HttpLayer::new()) };
        Ok(axum::serve(self.web.clone(), router).with_graceful_shutdown(shutdown).await?)
    }

    async fn stop(&self) -> Result<()> {
        tracing::info!("stopping Main");
        Ok(())
    }

    async fn call(&self, method: &str, job: &Job, how: &How) -> Result<Value> {
        let own = Stamp::new(&self.node);
        Ok(match method {
            "work" => json!([own, self.back.work(job).await?]),
            "once" => json!([own, self.back.once(job).await?]),
            "write" => json!([own, self.back.write(job).await?]),
            "hasty" => json!([own, self.back.hasty(job).await?]),
            "owner" => json!([own, self.back.owner(1, &how.key).await?]),
            "relay" => std::iter::once(own)
                .chain(self.middle.relay(job.clone()).await?)
                .map(|stamp| json!(stamp))
                .collect(),
            "blob" => json!(
                self.back
                    .blob(vec![7; how.size], how.reply)
                    .await
                    .map(|data| (data.len(), data.last().copied()))?
            ),
            "child" => json!(String::from_utf8(
                std::process::Command::new("ls").args(["-l", "/proc/self/fd"]).output()?.stdout
            )?),
            "hangups" => {
                let mut hangups = signal(SignalKind::hangup())?;
                tokio::spawn(async move {
                    hangups.recv().await.inspect(|()| tracing::info!("reloading"))
                });
                Value::Null
            }
            "context" => {
                let context = CallContext::current();
                json!([context.tracestate(), context.all_metadata().count()])
            }
            _ => return Err(Error::msg("no such method")),
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct How {
    timeout: Option<u64>,
    /// Drops the call after this many milliseconds.
    abandon: Option<u64>,
    user: Option<String>,
    key: String,
    size: usize,
    reply: usize,
    /// Makes this many calls at once, and answers with the outcome of each.
    times: Option<u32>,
    /// Spreads those calls out at this rate, and says of each how many milliseconds it `took`.
    per_second: Option<u32>,
}

async fn events() -> Body {
    Body::from_stream(
        stream::iter([std::io::Result::Ok("data: hello\n\n")]).chain(stream::pending()),
    )
}

async fn serve(
    State(server): State<Server>,
    Path(method): Path<String>,
    Query(job): Query<Job>,
    Query(how): Query<How>,
) -> (StatusCode, String) {
    static REQUESTS: AtomicUsize = AtomicUsize::new(0);
    let percent = server.settings.error_percent;
    if REQUESTS.fetch_add(percent, Ordering::Relaxed) % 100 < percent {
        return (StatusCode::INTERNAL_SERVER_ERROR, "told to fail".to_owned());
    }
    if server.settings.sleep > 0 {
        tokio::time::sleep(Duration::from_millis(server.settings.sleep)).await;
    }
    std::thread::sleep(Duration::from_millis(server.settings.block));
    let one = async || {
        let mut context = CallContext::current();
        if let Some(millis) = how.timeout {
            context = context.with_timeout(Duration::from_millis(millis));
        }
        if let Some(user) = &how.user {
            context = context.with_metadata("user", user);
        }
        let patience = how.abandon.map_or(Duration::from_secs(600), Duration::from_millis);
        let result =
            tokio::time::timeout(patience, context.scope(server.call(&method, &job, &how))).await;
        result.unwrap_or_else(|_| Ok(json!("abandoned"))).map_err(|error| {
            let remote = error.remote();
            json!({ "error": error.to_string(), "kind": remote.map(|r| r.kind()), "may_have_run": remote.map(|r| r.may_have_run()) })
        })
    };
    let start = Instant::now();
    let nth = async |n: u32| {
        let Some(rate) = how.per_second else { return one().await.unwrap_or_else(|error| error) };
        tokio::time::sleep_until(start + Duration::from_secs(n.into()) / rate).await;
        let began = Instant::now();
        let outcome = one().await.unwrap_or_else(|error| error);
        json!({ "took": began.elapsed().as_millis(), "outcome": outcome })
    };
    let result = match how.times {
        Some(times) => Ok(futures_util::future::join_all((0..times).map(nth)).await.into()),
        None => one().await,
    };
    result.map_or_else(
        |error| (StatusCode::BAD_GATEWAY, error.to_string()),
        |value| (StatusCode::OK, value.to_string()),
    )
}
