//! Runs what `weaver render kube` writes, with hosts as pods and dnsmasq as the headless Services.

use std::collections::BTreeSet;

use harness::{Load, Output, Process, Signal, Site, eventually, http};
use serde_json::Value;

use crate::{copy, on, site};

const TOPOLOGY: &str = r#"
id = "v1"
nodes.front = { address = "localhost:9000", components = ["Main", "Middle"], listeners.web = "localhost:8000" }
nodes.back = { address = "localhost:9001", components = ["Back"], kube.replicas = 2 }
tls.dir = "pki"
"#;

const DOMAIN: &str = "default.svc.cluster.local";

fn find<'a>(objects: &'a [Value], kind: &str, suffix: &str) -> &'a Value {
    objects
        .iter()
        .find(|object| {
            object["kind"] == kind && text(&object["metadata"]["name"]).ends_with(suffix)
        })
        .unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

/// Does on `host` what a kubelet would for the node's pod, and gives the pid of its process.
fn run_pod(site: &Site, objects: &[Value], node: &str, host: &str) -> u64 {
    let pod = &find(objects, "Deployment", node)["spec"]["template"]["spec"];
    let (container, user) = (&pod["containers"][0], &pod["securityContext"]["runAsUser"]);
    copy(site, "-C kube/image .", host, "/app");
    for (volume, mount) in list(&pod["volumes"]).iter().zip(list(&container["volumeMounts"])) {
        let files = match text(&volume["name"]) {
            "config" => "-C config .".to_owned(),
            "tls" => format!("-C pki ca.pem {node}.pem {node}.key"),
            "secrets" => "file-key".to_owned(),
            _ => "-T /dev/null".to_owned(),
        };
        copy(site, &files, host, text(&mount["mountPath"]));
        on(host, &format!("chown -R {user} {}", text(&mount["mountPath"])));
    }
    let env = list(&container["env"])
        .iter()
        .map(|variable| format!("-E {}={}", text(&variable["name"]), text(&variable["value"])));
    let words = list(&container["command"])
        .iter()
        .chain(list(&container["args"]))
        .map(|word| text(word).to_owned());
    let command = env.chain(words).collect::<Vec<_>>().join(" ");
    on(
        host,
        &format!(
            "printf 'search {DOMAIN}\\nnameserver 10.77.0.1\\noptions ndots:5\\n' > /etc/resolv.conf; useradd -u {user} pod"
        ),
    );
    on(host, &format!("systemd-run -u pod --uid={user} --working-directory=/app {command}"));

    let (probe, ports) = (&container["readinessProbe"]["httpGet"], list(&container["ports"]));
    let port = &ports.iter().find(|port| port["name"] == probe["port"]).unwrap()["containerPort"];
    eventually("the pod is ready", || {
        http::get(format!("{host}:{port}"), text(&probe["path"]))
            .is_ok_and(|response| response.status == 200)
    });
    on(host, "systemctl show --value -p MainPID pod").parse().unwrap()
}

#[test]
fn pods_scale_up_and_down_under_load() {
    let site = site(&["weaver", "probe"]);
    site.config("weaver.toml", "./probe".as_ref(), "[Back]\napi_key = { file = 'key' }");
    ["key", "file-key"].iter().for_each(|name| site.write(name, "hunter2"));
    site.write("topology.toml", TOPOLOGY);
    site.weaver("certs topology.toml").ok();
    site.weaver("render kube weaver.toml topology.toml --image probe:1 --cli weaver --out kube")
        .ok();
    let to_json =
        "import json, yaml; print(json.dumps(list(yaml.safe_load_all(open('kube/release.yaml')))))";
    let objects: Vec<Value> =
        serde_json::from_str(&Output::of(site.program("python3").args(["-c", to_json])).ok())
            .unwrap();
    for (name, contents) in find(&objects, "ConfigMap", "")["data"].as_object().unwrap() {
        site.write(&format!("config/{name}"), text(contents));
    }

    site.write("records", "");
    let mut dnsmasq = site.program("dnsmasq");
    dnsmasq.args([
        "--no-daemon",
        "--conf-file=/dev/null",
        "--no-resolv",
        "--no-hosts",
        "--local=/#/",
        "--local-ttl=1",
        "--addn-hosts",
    ]);
    let dns = Process::spawn(dnsmasq.arg(site.path("records")));
    dns.wait_for("started");
    let service = text(&find(&objects, "Service", "back")["metadata"]["name"]);
    let publish = |hosts: &[u8]| {
        site.write(
            "records",
            &hosts
                .iter()
                .map(|host| format!("10.77.0.1{host} {service}.{DOMAIN}\n"))
                .collect::<String>(),
        );
        dns.signal(Signal::HUP);
    };
    let in_use = || {
        (0..30)
            .map(|_| http::get("h1:8000", "/work").unwrap().json()[1]["pid"].as_u64().unwrap())
            .collect::<BTreeSet<_>>()
    };

    run_pod(&site, &objects, "front", "h1");
    let first = run_pod(&site, &objects, "back", "h2");
    publish(&[2]);
    let load = Load::start("h1:8000", "/once?sleep=10");
    // Each host counts its own pids. This sets those of h3 apart.
    on("h3", "for _ in $(seq 500); do /bin/true; done");
    publish(&[2, 3]);
    let second = run_pod(&site, &objects, "back", "h3");
    eventually("both pods are in use", || in_use() == BTreeSet::from([first, second]));
    on("h2", "systemctl stop pod");
    publish(&[3]);
    eventually("one pod is in use", || in_use() == BTreeSet::from([second]));
    load.finish();
}
