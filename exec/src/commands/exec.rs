//! `weaver exec`.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::Result;
use weaver_topology::launch::NodeLaunch;
use weaver_topology::{Report, Scope, TlsChoice, Topology};

use crate::app::App;
use crate::commands::args::{Files, OverrideArgs};

/// Run one node
///
/// The process becomes the app's binary, which checks the whole deployment as `weaver check` does
/// before it starts anything. SIGTERM, SIGINT or SIGHUP drains the node. Another, a second or more
/// later, ends it at once.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver exec weaver.toml topology.toml front")]
pub(crate) struct Args {
    #[command(flatten)]
    files: Files,
    /// The node's name in the topology
    node: String,
    #[command(flatten)]
    overrides: OverrideArgs,
    /// Let listeners and singletons wait unless a line of this file is the deployment's id
    #[arg(long, value_name = "FILE")]
    live_file: Option<PathBuf>,
    #[arg(long, hide = true)]
    supervised: bool,
    #[arg(long, hide = true, value_parser = named::<i32>)]
    socket: Vec<(String, i32)>,
    #[arg(long, hide = true, value_parser = named::<String>)]
    balancer: Vec<(String, String)>,
    /// In a pod: a singleton needs its Lease in order to run
    #[arg(long, hide = true)]
    leases: bool,
}

fn named<T: std::str::FromStr>(text: &str) -> Result<(String, T), &'static str> {
    text.split_once('=')
        .and_then(|(name, value)| Some((name.to_owned(), value.parse().ok()?)))
        .ok_or("expected NAME=VALUE")
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut node = NodeLaunch {
        topology: args.files.topology,
        name: args.node,
        overrides: args.overrides.of_topology(),
        live_file: args.live_file,
        supervised: args.supervised,
        sockets: args.socket,
        balancers: args.balancer,
        ..NodeLaunch::default()
    };
    let mut report = Report::default();
    // The app reads both files again, and shows whatever is wrong with them.
    let topology = Topology::read(&node.topology, &mut Report::default());
    let index = topology.as_ref().and_then(|topology| topology.find_node(&node.name).ok());
    let own = topology.as_ref().zip(index);
    let mut lacks_certificates = false;
    // Whichever library the app was built with, it must not take a topology with no `[tls]` for an open one.
    if let Some((topology, index)) = own.filter(|_| node.overrides.tls_dir.is_none())
        && let Some(dir) = topology.tls().filter(|_| topology.tls_choice == TlsChoice::Unsaid)
    {
        let mut missing = Report::default();
        topology.check_without_app(&Scope::Nodes(vec![index]), &mut missing);
        lacks_certificates = missing.has_errors();
        node.overrides.tls_dir = (!lacks_certificates).then(|| dir.0.clone());
    }
    let app = App::read(
        &args.files.config,
        args.overrides.binary.as_deref(),
        args.overrides.set.layers(),
        &mut report,
    );
    if let Some((app, topology)) = app.as_ref().zip(topology.as_ref()).filter(|_| args.leases) {
        let own = std::env::current_exe()?.display().to_string();
        let name = topology.deployment_name(&app.config.name);
        node.singleton_guard = [&own, "rollout", "lease", "--", &name].map(str::to_owned).into();
    }
    let variables = own.map_or(&[][..], |(topology, index)| &topology.nodes[index].env);
    if let Some(app) = app.filter(|_| !lacks_certificates)
        && let Some(mut command) = app.command(Some((node.clone(), variables)), true, &mut report)
    {
        report.add(app.cannot_start(&command.exec()));
    }
    node.overrides
        .read(&node.topology, &mut report)
        .and_then(|topology| node.check(topology, None, &mut report));
    Err(report.into())
}
