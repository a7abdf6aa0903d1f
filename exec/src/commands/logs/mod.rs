//! `weaver logs`.

mod fields;
mod meaning;
pub(super) mod query;

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use weavelet_wire::operator::control::{GetLogs, NodeStatus};
use weavelet_wire::operator::telemetry::LogEntry;
use weavelet_wire::transport::lifetime;
use weaver_topology::{has_colour, parse_duration, printable};

use crate::base::error::Exit;
use crate::base::runtime::block_on;
use crate::fleet::{Access, Fleet, Follower, NodeInstance};
use crate::hosts::journal::Journals;
use query::Query;

const EXAMPLES: &str = r#"Examples:
  weaver logs topology.toml --follow
  weaver logs topology.toml 'level == "error" && msg.contains("timeout") && attrs["user"] == "42"'
  weaver logs topology.toml --since 2d 'level >= "warn"'
  weaver logs --file saved.json 'time > now - duration("1h")'"#;

/// Show the nodes' recent log entries, in time order
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The topology; left out with --file
    #[arg(required_unless_present = "file")]
    topology: Option<String>,
    #[command(flatten)]
    options: Options,
    /// Read saved JSON logs, or `-` for stdin, and no deployment
    #[arg(long, conflicts_with = "follow")]
    file: Vec<PathBuf>,
    /// Read the hosts' journals over ssh, this far back, such as 2d
    #[arg(long, value_name = "TIME", value_parser = parse_duration, conflicts_with_all = ["follow", "file", "kube"])]
    since: Option<Duration>,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A CEL condition on app, deployment, node, component, level, source, msg, time, trace_id, span_id and attrs
    query: Option<String>,
    /// Go on showing new entries
    #[arg(long, short)]
    pub(crate) follow: bool,
    /// How to show an entry
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Show the runtime's own entries too
    #[arg(long)]
    system: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

pub(crate) fn run(Args { topology, mut options, file, since, access }: Args) -> Result<()> {
    match topology {
        Some(topology) if since.is_some() => {
            block_on(in_journals(Path::new(&topology), &access, since.unwrap_or_default(), options))
        }
        Some(topology) if file.is_empty() => {
            block_on(live(Fleet::new(Path::new(&topology), &access)?, options))
        }
        first => {
            options.query = options.query.or(first);
            saved(&file, &options)
        }
    }
}

pub(crate) async fn live(fleet: Fleet, options: Options) -> Result<()> {
    let view = View::new(&options)?;
    let mut follower = Follower::default();
    let mut replicas = fleet.replicas().await;
    for replica in &replicas {
        replica
            .status()
            .and_then(|status| status.missing_logs.as_ref())
            .inspect(|why| replica.warn(&printable(why)));
    }
    if options.follow {
        crate::base::output::end_with_reader();
    }
    for round in 1u64.. {
        let (mut entries, answered) = follower.next(&replicas, |from| GetLogs { from }, true).await;
        anyhow::ensure!(options.follow || answered > 0, "no node answered");
        entries.retain(|entry| view.wants(entry));
        view.show(entries)?;
        if !options.follow {
            let has_forerunners =
                |status: &NodeStatus| status.restarts > 0 || status.standing.is_some();
            if follower.lacks_beginning
                || replicas.iter().filter_map(NodeInstance::status).any(has_forerunners)
            {
                note!(
                    "note: older entries may be missing, since a node keeps only its latest, and none from before its start; on hosts with systemd, --since reads them all"
                );
            }
            break;
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
        if answered < replicas.len() && round % 4 == 0 || round % 40 == 0 {
            replicas = fleet.replicas().await;
        }
    }
    Ok(())
}

async fn in_journals(
    path: &Path,
    access: &Access,
    since: Duration,
    options: Options,
) -> Result<()> {
    let view = View::new(&options)?;
    let topology = crate::app::topology(path)?;
    // The journals need no certificate, and no node that is up.
    let replicas = match Fleet::new(path, access) {
        Ok(fleet) => fleet.replicas().await,
        Err(_) => Vec::new(),
    };
    let app = replicas.iter().find_map(|replica| Some(&*replica.status()?.identity.app));
    let mut journals =
        Journals::open(&topology, app, lifetime::now().saturating_sub(since.as_secs())).await?;
    crate::base::output::end_with_reader();
    while let Some(entry) = journals.next().await {
        if view.wants(&entry) {
            view.show(vec![entry])?;
        }
    }
    if journals.is_incomplete { Err(Exit(1).into()) } else { Ok(()) }
}

pub(crate) fn saved(files: &[PathBuf], options: &Options) -> Result<()> {
    let view = View::new(options)?;
    let mut entries = Vec::new();
    for path in files {
        let unreadable = || format!("cannot read {}", path.display());
        let reader: Box<dyn BufRead> = match path.as_os_str() == "-" {
            true => Box::new(std::io::stdin().lock()),
            false => Box::new(std::io::BufReader::new(
                std::fs::File::open(path).with_context(unreadable)?,
            )),
        };
        let mut strays = 0;
        for line in reader.split(b'\n') {
            let line = line.with_context(unreadable)?;
            match serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line))
            {
                Ok(entry) => entries.extend(Some(entry).filter(|entry| view.wants(entry))),
                Err(_) => strays += usize::from(!line.trim_ascii().is_empty()),
            }
        }
        if strays > 0 {
            note!(
                "note: {strays} lines of {} are not entries as WEAVER_LOG_FORMAT=json writes them",
                path.display()
            );
        }
    }
    view.show(entries)
}

struct View<'a> {
    options: &'a Options,
    query: Option<Query>,
}

impl<'a> View<'a> {
    fn new(options: &'a Options) -> Result<Self> {
        let query = options
            .query
            .as_deref()
            .filter(|text| !text.trim().is_empty())
            .map(|text| match text.ends_with(".toml") {
                true => {
                    Err(format!("expected a query, not the file {text}; this command needs none"))
                }
                false => Query::parse(text),
            })
            .transpose();
        let query = query.map_err(|cause| {
            note!("error: {cause}");
            Exit(2)
        })?;
        Ok(Self { options, query })
    }

    fn wants(&self, entry: &LogEntry) -> bool {
        (self.options.system || !entry.system)
            && self.query.as_ref().is_none_or(|query| query.matches(entry))
    }

    fn show(&self, mut entries: Vec<LogEntry>) -> Result<()> {
        entries.sort_by_key(|entry| entry.time);
        let colour = has_colour(&std::io::stdout());
        for entry in entries {
            say!(
                "{}",
                if self.options.format == Format::Json {
                    serde_json::to_string(&entry)?
                } else {
                    entry.line(colour)
                }
            );
        }
        Ok(())
    }
}
