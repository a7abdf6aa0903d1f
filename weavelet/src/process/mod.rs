//! A node as a Unix process: its launch, its signals, its supervisor and its exit code.

mod launch;
mod live;
mod running;
mod sockets;
mod stop;
mod supervisor;

use std::process::ExitCode;

use weaver_topology::{EXIT_CONFIG, Report};

use crate::{App, Result, logs};
use stop::StopRequest;

pub(crate) use launch::Prepared;
pub(crate) use running::{Options, Running};

pub(crate) async fn main(app: App) -> ExitCode {
    let mut report = Report::default();
    let prepared = launch::prepare(app, &mut report);
    report.print();
    match prepared {
        _ if report.has_errors() => ExitCode::from(EXIT_CONFIG),
        Some(prepared) => run(prepared).await,
        None => ExitCode::SUCCESS,
    }
}

/// Runs a node until it is told to stop, or ends.
pub(crate) async fn run(prepared: Prepared) -> ExitCode {
    logs::install(crate::node::origin(&prepared.options.plan));
    #[cfg(feature = "otlp")]
    let exporter =
        crate::otlp::Exporter::from_environment(crate::node::origin(&prepared.options.plan));
    #[cfg(not(feature = "otlp"))]
    if std::env::vars_os()
        .any(|(name, _)| name.to_str().is_some_and(|n| n.starts_with("OTEL_EXPORTER_OTLP")))
    {
        tracing::warn!(
            "nothing is exported by OTLP: the app was built without weavelet's feature `otlp`"
        );
    }

    let result = serve(prepared).await;
    if let Err(error) = &result {
        tracing::error!("{error}");
    }
    #[cfg(feature = "otlp")]
    if let Some(exporter) = exporter {
        exporter.flush().await;
    }
    logs::flush();
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn serve(Prepared { options, supervised }: Prepared) -> Result<()> {
    let drain_timeout = options.plan.limits.drain_timeout;
    let request = StopRequest::watch(drain_timeout, supervised)?;
    let Some(running) = request.token().run_until_cancelled(Running::bind(options)).await else {
        request.fulfilled();
        return Ok(());
    };
    let running = running.inspect_err(|_| request.fulfilled())?;
    let node = &running.node;
    node.spawn(supervisor::keep_informed(std::sync::Arc::clone(node)));

    let life = async {
        node.start().await?;
        supervisor::ready(&running, supervised);
        node.ended().await;
        Ok(())
    };
    let started: Option<Result<()>> = request.token().run_until_cancelled(life).await;
    // Said at once, since the stop may be cut short.
    if let Some(Err(cause)) = started.clone().filter(Result::is_err).or_else(|| node.ending()) {
        tracing::warn!("stopping, because {cause}");
    }
    request.begin();
    supervisor::stopping();
    let stopped = running.stop_within(drain_timeout).await?;
    request.fulfilled();
    tracing::info!("stopped");
    started.unwrap_or(Ok(())).and(stopped)
}
