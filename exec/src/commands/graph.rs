//! `weaver graph`.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;
use weaver_topology::{ComponentId, Manifest, graph};

use crate::app::{self, Check};

/// Draw the components and their calls: by node if a topology is given, else by start level
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver graph weaver.toml topology.toml | dot -Tsvg > app.svg\n  weaver graph weaver.toml --format mermaid"
)]
pub(crate) struct Args {
    /// The app's weaver.toml
    config: PathBuf,
    /// A topology
    topology: Option<PathBuf>,
    /// Draw only this component, with all that it needs
    #[arg(long, value_name = "NAME")]
    component: Option<String>,
    /// The language to draw in
    #[arg(long, value_enum, default_value = "dot")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Dot,
    Mermaid,
}

/// Names of nodes and components hold nothing that either language would need escaped.
struct Drawing {
    manifest: Manifest,
    clusters: Vec<(String, Vec<ComponentId>)>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut drawing = match &args.topology {
        Some(topology) => {
            let deployment = Check::default().deployment(&args.config, topology)?;
            let names =
                deployment.topology.nodes.iter().map(|node| format!("node {}", node.name.value));
            Drawing {
                clusters: names.zip(deployment.placement).collect(),
                manifest: deployment.manifest,
            }
        }
        None => {
            let (_, manifest) = app::manifest(&args.config)?;
            let levels = graph::levels(&manifest.edges()).0;
            let cluster = |level| {
                (
                    format!("start level {level}"),
                    (0..levels.len()).filter(|&id| levels[id] == level).collect(),
                )
            };
            Drawing {
                clusters: (0..=levels.iter().copied().max().unwrap_or(0))
                    .rev()
                    .map(cluster)
                    .collect(),
                manifest,
            }
        }
    };
    if let Some(name) = &args.component {
        let root = drawing.manifest.find(name).map_err(|invalid| {
            note!("error: {}; {}", weaver_topology::printable(&invalid.cause), invalid.remedy);
            crate::base::error::Exit(2)
        })?;
        let is_needed = graph::reachable(&drawing.manifest.edges(), [root]);
        drawing.clusters.iter_mut().for_each(|(_, hosted)| hosted.retain(|&id| is_needed[id]));
        drawing.clusters.retain(|(_, hosted)| !hosted.is_empty());
    }
    say!("{}", drawing.draw(args.format)?);
    Ok(())
}

impl Drawing {
    /// From one box to another, and whether the call is optional. A local replica takes every call.
    fn arrows(&self) -> Vec<(String, String, bool)> {
        let mut arrows = Vec::new();
        for (from, (_, hosted)) in self.clusters.iter().enumerate() {
            for (&caller, needed) in hosted.iter().flat_map(|id| {
                self.manifest.components[*id].dependencies.iter().map(move |d| (id, d))
            }) {
                let callee = needed.component;
                let serves = |&to: &usize| {
                    if hosted.contains(&callee) {
                        to == from
                    } else {
                        self.clusters[to].1.contains(&callee)
                    }
                };
                let arrow =
                    |to| (format!("c{from}_{caller}"), format!("c{to}_{callee}"), needed.optional);
                arrows.extend((0..self.clusters.len()).filter(serves).map(arrow));
            }
        }
        arrows
    }

    fn draw(&self, format: Format) -> Result<String> {
        let is_dot = matches!(format, Format::Dot);
        let mut out = if is_dot {
            "digraph app {\n  rankdir=LR;\n  node [shape=box, style=rounded];\n"
        } else {
            "flowchart LR\n"
        }
        .to_owned();
        for (index, (title, hosted)) in self.clusters.iter().enumerate() {
            match format {
                Format::Dot => {
                    writeln!(out, "  subgraph cluster_{index} {{\n    label=\"{title}\";")?
                }
                Format::Mermaid => writeln!(out, "  subgraph g{index} [\"{title}\"]")?,
            }
            for &id in hosted {
                let label = self.manifest.label(id);
                match format {
                    Format::Dot => writeln!(out, "    c{index}_{id} [label=\"{label}\"];")?,
                    Format::Mermaid => writeln!(out, "    c{index}_{id}(\"{label}\")")?,
                }
            }
            out += if is_dot { "  }\n" } else { "  end\n" };
        }
        for (from, to, optional) in self.arrows() {
            match format {
                Format::Dot => writeln!(
                    out,
                    "  {from} -> {to}{};",
                    if optional { " [style=dashed]" } else { "" }
                )?,
                Format::Mermaid => {
                    writeln!(out, "  {from} {} {to}", if optional { "-.->" } else { "-->" })?
                }
            }
        }
        Ok(if is_dot { out + "}" } else { out.trim_end().to_owned() })
    }
}
