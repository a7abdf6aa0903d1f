//! `weaver describe`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use weaver_topology::{ComponentInfo, Manifest};

use crate::{app, output};

/// List the binary's components, methods, listeners and tasks
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver describe weaver.toml")]
pub(crate) struct Args {
    /// The app's weaver.toml
    config: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (config, manifest) = app::manifest(&args.config)?;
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
            flags([("singleton", component.singleton), ("lazy", component.lazy)])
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
        for method in &component.methods {
            say!(
                "  method    {}{}",
                method.signature,
                flags([("routed", method.routed), ("no_retry", method.no_retry)])
            );
        }
    }
    for task in &manifest.tasks {
        say!("task {}{}", task.name, flags([("release", task.is_release)]));
        task.dependencies
            .iter()
            .for_each(|own| say!("  calls     {}", manifest.label(own.component)));
    }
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
    json["dependencies"] = dependencies.collect();
    json
}
