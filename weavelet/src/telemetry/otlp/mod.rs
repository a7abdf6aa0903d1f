//! Exports traces, metrics and logs by OTLP, when the `OTEL_*` variables ask for it.
//!
//! The exporter has no queue. It reads the recent spans and entries that the node keeps anyway, from
//! a task of its own, so a slow collector loses data and costs nothing else.

mod client;
mod convert;
mod settings;

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use opentelemetry_proto::tonic::resource::v1::Resource;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::base::context::Origin;
use crate::telemetry::logs::warn_once;
use crate::telemetry::{logs, metrics, trace};
use client::Collector;
use settings::{Destination, Signal};

/// How long an exit may wait for the last export.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Exporter {
    stop: CancellationToken,
    tasks: Vec<JoinHandle<()>>,
}

impl Exporter {
    pub(crate) fn from_environment(origin: &Origin) -> Option<Self> {
        let (stop, variable) = (CancellationToken::new(), |name: &str| std::env::var(name).ok());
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
        (!tasks.is_empty()).then_some(Self { stop, tasks })
    }

    pub(crate) async fn flush(self) {
        self.stop.cancel();
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, join_all(self.tasks)).await;
    }
}

async fn export(signal: Signal, collector: Collector, resource: Resource, stop: CancellationToken) {
    let (born, mut from) = (SystemTime::now(), 0);
    loop {
        let is_last =
            stop.run_until_cancelled(tokio::time::sleep(collector.interval())).await.is_none();
        let (message, next) = match signal {
            Signal::Metrics => (Some(convert::metrics(&resource, metrics::snapshot(), born)), 0),
            Signal::Traces => {
                let page = trace::recent(from);
                ((!page.items.is_empty()).then(|| convert::spans(&resource, page.items)), page.next)
            }
            Signal::Logs => {
                let page = logs::recent(from);
                ((!page.items.is_empty()).then(|| convert::logs(&resource, page.items)), page.next)
            }
        };
        // What was not taken is offered again, for as long as the node keeps it.
        match async { Some(collector.send(message?).await) }.await {
            Some(Err(cause)) => {
                warn_once(format!("cannot export {}: {cause}", signal.name()), None)
            }
            _ => from = next,
        }
        if is_last {
            return;
        }
    }
}
