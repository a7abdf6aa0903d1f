//! `weaver describe`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use weaver_topology::launch::Layers;
use weaver_topology::settings::Shown;
use weaver_topology::{ComponentInfo, Manifest};

use super::args::SetArgs;
use crate::app;
use crate::base::output;

/// List the binary's components, methods, listeners, schedules and tasks
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver describe weaver.toml\n  weaver describe weaver.toml topology.toml --settings"
)]
pub(crate) struct Args {
    /// The app's weaver.toml
    config: PathBuf,
    /// A topology, for the files of settings that it names
    #[arg(requires = "settings")]
    topology: Option<PathBuf>,
    /// List the settings instead, each with its value and where that comes from
    #[arg(long)]
    settings: bool,
    #[command(flatten)]
    set: SetArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let topology = args.topology.as_deref().map(app::topology).transpose()?;
    let files = topology.map(|topology| topology.settings).unwrap_or_default();
    let layers = Layers { files, are_shown: args.settings, ..args.set.layers() };
    let (config, manifest, settings) = app::describe(&args.config, layers)?;
    if args.settings {
        return show(settings, args.json);
    }
    if args.json {
        let components: Vec<_> =
            manifest.components.iter().map(|component| as_json(&manifest, component)).collect();
        let tasks = manifest
            .tasks
            .iter()
            .map(|task| json!({ "name": task.name, "release": task.is_release }));
        let tasks: Vec<_> = tasks.collect();
        return output::json(
            &json!({ "app": config.name, "components": components, "tasks": tasks }),
        );
    }
    for component in &manifest.components {
        say!(
            "{}{}",
            component.name,
            flags([
                ("singleton", component.singleton),
                ("failover", component.failover),
                ("lazy", component.lazy)
            ])
        );
        say!("  type      {}", component.implementation);
        for dependency in &component.dependencies {
            say!(
                "  calls     {}{}",
                manifest.label(dependency.component),
                flags([("optional", dependency.optional)])
            );
        }
        component.listeners.iter().for_each(|listener| say!("  listener  {listener}"));
        for schedule in &component.schedules {
            say!("  schedule  {}  {}", schedule.name, schedule.cron);
            schedule.next.iter().for_each(|time| say!("            {time}"));
        }
        for method in &component.methods {
            say!(
                "  method    {}{}",
                method.signature,
                flags([
                    ("routed", method.routed),
                    ("retry", method.retry),
                    ("no_retry", method.no_retry)
                ])
            );
        }
    }
    for task in &manifest.tasks {
        say!("task {}{}", task.name, flags([("release", task.is_release)]));
        task.dependencies
            .iter()
            .for_each(|dependency| say!("  calls     {}", manifest.label(dependency.component)));
    }
    Ok(())
}

fn show(settings: Vec<Shown>, json: bool) -> Result<()> {
    if json {
        return output::json(&settings);
    }
    let rows = settings.into_iter().map(|Shown { name, value, origin }| {
        vec![
            name,
            value.unwrap_or_default(),
            origin.unwrap_or_else(|| "the app's default".to_owned()),
        ]
    });
    let heading = ["SETTING", "VALUE", "FROM"].map(str::to_owned).to_vec();
    output::write(&output::table(&Vec::from_iter([heading].into_iter().chain(rows))));
    Ok(())
}

fn flags<const N: usize>(flags: [(&str, bool); N]) -> String {
    flags.iter().filter(|flag| flag.1).map(|flag| format!("  [{}]", flag.0)).collect()
}

fn as_json(manifest: &Manifest, component: &ComponentInfo) -> serde_json::Value {
    let dependencies = component.dependencies.iter();
    let dependencies = dependencies
        .map(|d| json!({ "name": manifest.components[d.component].name, "optional": d.optional }));
    let mut json = json!(component);
    json.as_object_mut().map(|fields| fields.remove("is_stateless"));
    json["dependencies"] = dependencies.collect();
    json
}
