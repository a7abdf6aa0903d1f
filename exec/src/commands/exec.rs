//! `weaver exec`.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::Result;
use weaver_topology::launch::NodeLaunch;
use weaver_topology::{Report, Topology};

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
    #[arg(long, hide = true, value_parser = named_descriptor)]
    socket: Vec<(String, i32)>,
}

fn named_descriptor(text: &str) -> Result<(String, i32), &'static str> {
    text.split_once('=')
        .and_then(|(name, fd)| Some((name.to_owned(), fd.parse().ok()?)))
        .ok_or("expected NAME=FD")
}

pub(crate) fn run(args: Args) -> Result<()> {
    let node = NodeLaunch {
        topology: args.files.topology,
        name: args.node,
        overrides: args.overrides.of_topology(),
        live_file: args.live_file,
        supervised: args.supervised,
        sockets: args.socket,
        task: None,
    };
    let mut report = Report::default();
    // The app reads both files again, and shows whatever is wrong with them.
    let topology = Topology::read(&node.topology, &mut Report::default());
    let own = topology
        .iter()
        .find_map(|topology| Some(&topology.nodes[topology.find_node(&node.name).ok()?]));
    let variables = own.map_or(&[][..], |own| &own.env);
    if let Some(app) = App::read(&args.files.config, args.overrides.binary.as_deref(), &mut report)
        && let Some(mut command) = app.command(Some((node.clone(), variables)), true, &mut report)
    {
        report.add(app.cannot_start(&command.exec()));
    }
    node.check(None, &mut report);
    Err(report.into())
}
