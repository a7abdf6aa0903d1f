//! `weaver describe`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use weaver_topology::{ComponentInfo, Manifest};

use crate::{app, output};

/// List the binary's components, methods and listeners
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
        return output::json(&json!({ "app": config.name, "components": components }));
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
