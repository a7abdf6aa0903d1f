//! Exports traces, metrics and logs by OTLP, when the `OTEL_*` variables ask for it.
//!
//! The exporter has no queue. It reads the recent spans and entries that the node keeps anyway, from
//! a task of its own, so a slow collector loses data and costs nothing else. That is why this is not
//! `opentelemetry-otlp`, whose SDK would keep every span, entry and metric a second time.

mod answer;
mod client;
mod convert;
mod settings;
mod temporality;

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use futures_util::future::join_all;
use opentelemetry_proto::tonic::resource::v1::Resource;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use weavelet_wire::operator::control::Page;

use crate::base::context::Origin;
use crate::telemetry::logs::warn_once;
use crate::telemetry::{logs, metrics, trace};
use answer::Acknowledgement;
use client::Collector;
use settings::{Destination, Signal};
use temporality::Baseline;

/// How long an exit may wait for the last export.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// After each export that has failed.
const PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_secs(1))
    .with_max_delay(LONGEST_PAUSE)
    .with_jitter()
    .without_max_times();

pub(crate) struct Exporter {
    stop: CancellationToken,
    tasks: Vec<JoinHandle<()>>,
}

impl Exporter {
    pub(crate) fn from_environment(origin: &Origin) -> Option<Self> {
        let stop = CancellationToken::new();
        let variable = |name: &str| std::env::var(name).ok();
        let resource = convert::resource(settings::resource(origin, variable));
        let mut tasks = Vec::new();
        for signal in [Signal::Traces, Signal::Metrics, Signal::Logs] {
            match Destination::read(signal, variable)
                .and_then(|found| found.map(Collector::new).transpose())
            {
                Ok(Some(collector)) => tasks.push(tokio::spawn(export(
                    signal,
                    collector,
                    resource.clone(),
                    stop.clone(),
                ))),
                Ok(None) => {}
                Err(cause) => tracing::warn!("not exporting {}: {cause}", signal.name()),
            }
        }
        for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
            if !tasks.is_empty() && settings::is_unknown(&name) {
                tracing::warn!("Weaver does not know the variable {name}, and ignores it");
            }
        }
        (!tasks.is_empty()).then_some(Self { stop, tasks })
    }

    pub(crate) async fn flush(self) {
        self.stop.cancel();
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, join_all(self.tasks)).await;
    }
}

async fn export(signal: Signal, collector: Collector, resource: Resource, stop: CancellationToken) {
    let (name, Destination { interval, is_delta, .. }) = (signal.name(), &collector.destination);
    let mut baseline = Baseline::new(*is_delta);
    let mut from = 0;
    let mut pause = *interval;
    let mut pauses = PAUSES.build();
    let mut is_last = false;
    while !is_last {
        is_last = stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_none();
        let (message, missed, next) = match signal {
            Signal::Metrics => {
                (Some(convert::metrics(&resource, baseline.report(metrics::scrape().await))), 0, 0)
            }
            Signal::Traces => {
                let Page { items, missed, next } = trace::recent(from);
                ((!items.is_empty()).then(|| convert::spans(&resource, items)), missed, next)
            }
            Signal::Logs => {
                let Page { items, missed, next } = logs::recent(from);
                ((!items.is_empty()).then(|| convert::logs(&resource, items)), missed, next)
            }
        };
        if missed > 0 {
            warn_once(format!("some {name} were lost before they could be exported"), None);
            from += missed;
        }
        let Some(message) = message else { continue };
        match collector.send(message).await {
            // What was not taken is offered again, for as long as the node keeps it.
            Acknowledgement::Later { cause, after } => {
                warn_once(format!("cannot export {name}: {cause}"), None);
                pause = pauses.next().unwrap_or(LONGEST_PAUSE).max(after);
                continue;
            }
            Acknowledgement::Lost(cause) => warn_once(format!("dropped {name}: {cause}"), None),
            Acknowledgement::Taken => {}
        }
        baseline.advance();
        (from, pause, pauses) = (next, *interval, PAUSES.build());
    }
}
