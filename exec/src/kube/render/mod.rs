//! `weaver render kube`.

mod check;
mod names;
mod objects;
mod pod;
mod singletons;
mod topology;
mod yaml;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;
use weaver_topology::{Deployment, TlsChoice};

use crate::app::Platform;
use crate::app::release::{self, Release};
use crate::base::error::{checked, mistake};
use crate::base::file::{Mode, write_file};
use crate::kubectl::Object;
use names::Names;
use pod::{Pod, volumes};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The image that will be built from the Containerfile
    #[arg(long, value_parser = image)]
    image: String,
    /// The `weaver` to put in the image [default: this one]
    #[arg(long, value_name = "PATH")]
    cli: Option<PathBuf>,
}

fn image(text: &str) -> Result<String, &'static str> {
    let is_legal = !text.is_empty()
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-/:@[]".contains(c));
    is_legal.then(|| text.to_owned()).ok_or("expected a reference such as example.com/shop:v1")
}

const CONTAINERFILE: &str = "\
# The base needs a C library as new as that of the machine that built the binaries, and root
# certificates for the app's own HTTPS calls. This one is Debian with those.
ARG BASE=buildpack-deps:stable-curl
FROM $BASE
COPY image/ /app/
WORKDIR /app
USER 65532:65532
ENTRYPOINT [\"/app/.weaver/weaver\"]
";

pub(crate) fn render(
    deployment: &Deployment,
    options: &Options,
    out: &Path,
) -> Result<BTreeMap<String, String>> {
    let Deployment { config, topology, manifest, .. } = deployment;
    let mut written = config.env.iter().chain(topology.nodes.iter().flat_map(|node| &node.env));
    if manifest.has_literal_secrets
        || crate::app::has_replaced_secret(deployment)
        || written.any(|(name, _)| config.secret_variables().contains(name))
    {
        let cause = format!(
            "{}{} holds a secret's value, which would end up in a ConfigMap",
            config.path().display(),
            if topology.settings.is_empty() {
                ""
            } else {
                ", or a file of the topology's `settings`,"
            }
        );
        return Err(mistake(
            cause,
            "write the secret as `{ file = … }` or `{ env = … }`, and keep its value out of `env`",
        ));
    }
    checked(|report| {
        check::check(deployment, report);
        let unset = crate::app::unset_reference(config, topology, crate::app::Shell::LeftBehind);
        unset.into_iter().for_each(|problem| report.add(problem));
        Some(())
    })?;

    let names = Names::new(deployment);
    let mut files = json!({ release::CONFIG: config.text(), release::TOPOLOGY: topology::for_pods(deployment, &names) });
    for (file, text) in topology.settings.iter().zip(config.layers()) {
        files[topology::name_of(file)] = text.into();
    }
    let checksum = release::hash(files.to_string().as_bytes());
    let mut objects = vec![
        json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": names.metadata_of_files(), "data": files }),
    ];
    Object(objects[0].clone()).check_size()?;
    let pod = |index, task| Pod {
        deployment,
        names: &names,
        image: &options.image,
        checksum: &checksum,
        index,
        task,
    };
    let nodes = Vec::from_iter((0..topology.nodes.len()).map(|index| pod(index, None)));
    let tasks = Vec::from_iter(
        manifest.release_tasks().map(|task| pod(deployment.node_of_task(task), Some(task))),
    );
    objects.extend(singletons::rights(deployment, &names));
    // A cache would remember a name that was asked for before its Service was there.
    objects.extend(nodes.iter().flat_map(Pod::services));
    for pod in &nodes {
        objects.extend(
            [Some(pod.workload()), pod.autoscaler(), pod.disruption_budget()].into_iter().flatten(),
        );
    }
    let mut listeners = BTreeMap::new();
    for (listener, address) in topology.nodes.iter().flat_map(|node| &node.listeners) {
        listeners.entry(listener.as_str()).or_insert_with(|| {
            objects::listener_service(listener, address.port, &topology.kube, &names)
        });
    }
    let manifests = [
        ("tasks.yaml", tasks.iter().filter_map(Pod::job).collect()),
        ("release.yaml", objects),
        ("traffic.yaml", listeners.into_values().chain(singletons::leases(deployment)).collect()),
    ];
    // An earlier run may have written it.
    for (name, _) in
        manifests.iter().filter(|(name, objects)| objects.is_empty() && out.join(name).exists())
    {
        std::fs::remove_file(out.join(name)).with_context(|| format!("cannot remove {name}"))?;
    }
    let manifests = manifests.iter().filter(|(_, objects)| !objects.is_empty());

    let cli = options.cli.clone().map_or_else(std::env::current_exe, Ok)?;
    if !Platform::of(&cli).is_ok_and(Platform::is_linux) {
        let cause =
            format!("{} is not a program for Linux, and so cannot go into an image", cli.display());
        return Err(mistake(cause, "build and render on Linux, in a container if need be"));
    }
    // What an earlier run put there may no longer belong in the image.
    let image = out.join("image");
    if image.join(release::CLI).exists() {
        std::fs::remove_dir_all(&image)
            .with_context(|| format!("cannot remove {}", image.display()))?;
    }
    let public = Release::files(config, topology, &cli)?
        .into_iter()
        .filter(|file| file.mode != Mode::Private);
    for file in public {
        let contents =
            weaver_topology::read_regular(&file.source).map_err(|error| file.unreadable(&error))?;
        write_file(&image.join(&file.path), contents, file.mode)?;
    }
    volumes::explain_secrets(deployment, &names, nodes.iter().chain(&tasks));
    let resources = Vec::from_iter(manifests.clone().map(|(name, _)| name));
    let kustomization = json!({ "apiVersion": "kustomize.config.k8s.io/v1beta1", "kind": "Kustomization", "resources": resources });
    let mut files = BTreeMap::from([
        ("kustomization.yaml".to_owned(), yaml::documents(&[kustomization])?),
        ("Containerfile".to_owned(), CONTAINERFILE.to_owned()),
    ]);
    for (name, objects) in manifests {
        files.insert((*name).to_owned(), yaml::documents(objects)?);
    }
    Ok(files)
}

/// Pods are beyond loopback, whatever addresses the topology has for hosts.
fn has_tls(Deployment { topology, .. }: &Deployment) -> bool {
    topology.tls_choice != TlsChoice::Off
        || topology.nodes.iter().any(|node| node.kube.tls_secret.is_some())
}
