//! The topology as pods see it: each node at its headless Service.

use weaver_topology::settings::SettingsFile;
use weaver_topology::{Deployment, Limits, TlsChoice, credential};

use super::names::{Names, Ports};
use super::pod::volumes;
use crate::app::derive::{self, NodeSketch};

/// What a file of settings is called in the ConfigMap, which has no directories.
pub(super) fn name_of(file: &SettingsFile) -> String {
    format!("{}.{}", file.credential, file.written.extension().unwrap_or_default().display())
}

pub(super) fn for_pods(deployment: &Deployment, names: &Names) -> String {
    let nodes = deployment.topology.nodes.iter().map(|node| {
        let ports = Ports::of(node);
        let mut more = vec![
            ("dial_address".to_owned(), format!("{}:{}", names.node(node), ports.peers).into()),
            ("admin".to_owned(), format!(":{}", ports.admin).into()),
        ];
        let env: Vec<String> =
            node.env.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let tasks: Vec<String> = node.tasks.iter().map(|task| task.value.clone()).collect();
        let lists =
            [("env", env), ("tasks", tasks)].into_iter().filter(|(_, list)| !list.is_empty());
        more.extend(lists.map(|(key, list)| (key.to_owned(), list.into())));
        let mut listeners = Vec::new();
        for (name, port) in &ports.listeners {
            let options = node.listener_options.get(name).cloned().unwrap_or_default();
            let mut table = Vec::new();
            if options.has_tls() || deployment.topology.kube.exposure(name).tls_secret.is_some() {
                table.extend(["cert", "key"].map(|what| {
                    let file = credential::for_listener(&node.name, name, what);
                    (what, format!("{}/{file}", volumes::SECRETS).into())
                }));
            }
            if !options.proxies.is_empty() {
                let networks = Vec::from_iter(options.proxies.iter().map(ToString::to_string));
                table.push(("proxy_protocol", networks.into()));
            }
            if table.is_empty() {
                listeners.push((name.clone(), format!(":{port}")));
                continue;
            }
            table.insert(0, ("address", format!(":{port}").into()));
            more.extend(
                table.into_iter().map(|(key, value)| (format!("listeners.{name}.{key}"), value)),
            );
        }
        let components = node.components.iter().map(|name| name.value.clone()).collect();
        let name = node.name.to_string();
        let address = format!(":{}", ports.peers);
        NodeSketch { name, address, components, listeners, more, ..NodeSketch::default() }
    });
    let Limits {
        call_timeout,
        drain_timeout,
        max_message,
        max_calls,
        peer_timeout,
        fail_fast_after,
        start_timeout,
        header_timeout,
        idle_timeout,
    } = deployment.topology.limits;
    // With TLS, the pod's arguments name the directory.
    let tls = if super::has_tls(deployment) { TlsChoice::Unsaid } else { TlsChoice::Off };
    let mut toml = derive::toml(deployment.topology.id.as_str(), tls, nodes);
    if let Some(environment) = &deployment.topology.environment {
        toml.insert_str(0, &format!("environment = \"{environment}\"\n"));
    }
    let settings = Vec::from_iter(deployment.topology.settings.iter().map(name_of));
    if !settings.is_empty() {
        toml.insert_str(0, &format!("settings = {}\n", toml::Value::from(settings)));
    }
    toml += &format!("\n[limits]\nmax_message = \"{max_message}\"\nmax_calls = {max_calls}\n");
    let defaults = Limits::default();
    let times = [
        ("call_timeout", Some(call_timeout)),
        ("drain_timeout", Some(drain_timeout)),
        ("peer_timeout", Some(peer_timeout).filter(|&time| time != defaults.peer_timeout)),
        ("header_timeout", Some(header_timeout).filter(|&time| time != defaults.header_timeout)),
        ("idle_timeout", Some(idle_timeout).filter(|&time| time != defaults.idle_timeout)),
        ("fail_fast_after", fail_fast_after),
        ("start_timeout", start_timeout),
    ];
    for (key, time) in times {
        toml.extend(time.map(|time| format!("{key} = \"{}\"\n", humantime::format_duration(time))));
    }
    if deployment.manifest.components.iter().any(|component| component.failover) {
        toml += "\n[kube]\n";
    }
    toml
}
