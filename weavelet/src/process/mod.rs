//! A node as a Unix process: its launch, its signals, its supervisor and its exit code.

#[cfg(feature = "acme")]
mod acme;
mod alerts;
mod ask;
mod bound;
mod certificate;
mod launch;
mod leases;
mod rollout;
mod sockets;
mod stop;
mod supervisor;
mod task;
mod workers;

use std::process::ExitCode;

use weavelet_wire::os::descriptors;
use weaver_topology::{EXIT_CONFIG, Report};

use crate::telemetry::logs;
use crate::{App, Result};
use stop::StopRequest;

pub(crate) use bound::{BoundNode, Options};
pub(crate) use launch::Prepared;

impl App {
    /// If `weaver` has started this binary only to learn its components, describes them and exits.
    ///
    /// Call it first in a `main` that needs flags, variables or anything else that a build machine lacks.
    /// All components and tasks must have been added. [`supply`](Self::supply) may still follow.
    ///
    /// ```no_run
    /// # use weavelet::App;
    /// # struct Flags; impl Flags { fn parse() -> Self { Self } }
    /// # fn app() -> App { App::new() }
    /// #[tokio::main]
    /// async fn main() -> std::process::ExitCode {
    ///     let app = app().describe_if_asked();
    ///     app.supply(Flags::parse()).run().await
    /// }
    /// ```
    pub fn describe_if_asked(self) -> Self {
        launch::describe_if_asked(self)
    }

    /// Runs this process's share of the app until it is told to stop.
    ///
    /// Under `weaver exec` that is one node. Otherwise it is every component, with the `weaver.toml`
    /// named by `SERVICEWEAVER_CONFIG`, if that is set. `weaver check` starts the binary too, only to
    /// have this describe the app: leave all real work to the components.
    ///
    /// The code is 0 after a clean stop, 78 for a bad configuration, and 1 for any other failure.
    pub async fn run(self) -> ExitCode {
        let mut report = Report::default();
        let prepared = launch::prepare(self, &mut report);
        let Some(prepared) = prepared.filter(|_| !report.has_errors()) else {
            report.print();
            return ExitCode::from(EXIT_CONFIG);
        };
        if !report.is_empty() {
            // A full stderr must not keep the node from starting.
            let (printed, printing) = std::sync::mpsc::channel::<()>();
            let _ = std::thread::Builder::new().spawn(move || {
                report.print();
                drop(printed);
            });
            let _ = printing.recv_timeout(std::time::Duration::from_secs(1));
        }
        run(prepared).await
    }
}

/// Runs a node until it is told to stop, or ends.
pub(crate) async fn run(prepared: Prepared) -> ExitCode {
    descriptors::raise_limit();
    descriptors::reserve();
    // Units, pods and ssh all pass credentials. By hand, stdout stays the terminal that it is.
    let has_deployer = prepared.supervised || std::env::var_os("CREDENTIALS_DIRECTORY").is_some();
    let is_node = prepared.options.plan.address.is_some();
    logs::install(crate::node::origin(&prepared.options.plan), has_deployer && is_node);
    crate::telemetry::trace::begin_sampling_roots();
    #[cfg(feature = "otlp")]
    let exporter = crate::telemetry::otlp::Exporter::from_environment(crate::node::origin(
        &prepared.options.plan,
    ));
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

async fn serve(Prepared { options, supervised, task }: Prepared) -> Result<()> {
    let drain_timeout = options.plan.limits.drain_timeout;
    let request = StopRequest::watch(drain_timeout, supervised)?;
    let Some(bound) = request.token().run_until_cancelled(BoundNode::bind(options)).await else {
        request.mark_stopped();
        return Ok(());
    };
    let bound = bound.inspect_err(|_| request.mark_stopped())?;
    if let Some(task) = task {
        let result = task::run(&bound, task, &request, drain_timeout).await;
        request.begin();
        let stopped = bound.stop_within(drain_timeout).await;
        request.mark_stopped();
        return result.and(stopped.flatten());
    }
    let node = &bound.node;
    node.note_start();
    supervisor::keep_informed(node);

    let life = async {
        node.start().await?;
        supervisor::ready(&bound, supervised);
        node.progress.ended().await;
        Ok(())
    };
    let started: Option<Result<()>> = request.token().run_until_cancelled(life).await;
    if started.is_none() || node.progress.ending().is_some_and(|ending| ending.is_ok()) {
        node.note_stop();
    }
    // The cause is logged now, since a signal may end the process before the stop is over.
    if let Some(Err(cause)) =
        started.clone().filter(Result::is_err).or_else(|| node.progress.ending())
    {
        tracing::warn!("stopping, because {cause}");
    }
    request.begin();
    supervisor::stopping();
    let stopped = bound.stop_within(drain_timeout).await?;
    request.mark_stopped();
    tracing::info!("stopped");
    started.unwrap_or(Ok(())).and(stopped)
}
