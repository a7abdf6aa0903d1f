//! What `weaver render` writes. The suites with real tools check that it works.

use harness::assert_has;

use crate::probe;

const HOSTS: &str = r#"
id = "V 1"
[nodes.front]
address = "a.test:9000"
components = ["Main", "Middle"]
listeners.web = ":80"
admin = ":9100"
[nodes.back]
address = "b.test:9000"
components = ["Back"]
kube = { autoscale.max = 5, resources.requests.cpu = "250m", volumes."/state" = "data" }
"#;

#[test]
fn systemd_units_keep_foreign_text_as_text_and_can_be_cut_to_one_host() {
    let site = probe("name = '50% \"off\"'\n[Back]\napi_key = { file = 'a key' }", HOSTS);
    let mut render = site.command("render systemd weaver.toml topology.toml --out units --host a.test --cli /bin/weaver --install-dir");
    let written = harness::Output::of(render.arg("/srv/it's $5 100%")).ok();
    let service = written.lines().find(|unit| unit.ends_with(".front.service")).unwrap();
    let expected = [
        "Description=Node front of 50%% \"off\"",
        "ExecStart=:/bin/weaver exec \"/srv/it's $5 100%%/weaver.toml\"",
        ".web.80.socket\n",
    ];
    assert_has(&site.read(service), &expected);
    assert!(
        !site.read(service).contains("a key")
            && !written.contains("back")
            && written.contains(".target")
    );
    site.weaver("render systemd weaver.toml topology.toml --out units --host c.test")
        .ends(78, &["no node runs on `c.test`"]);
}

#[test]
fn a_unit_loads_the_secrets_that_its_node_reads_by_paths_that_systemd_takes() {
    let site =
        probe("[Back]\napi_key = { file = 'a key' }", &format!("tls.dir = '../pki'\n{HOSTS}"));
    site.weaver("render systemd weaver.toml topology.toml --out units --install-dir /opt/5%/app")
        .ok();
    let expected = [
        "NonBlocking=yes",
        "LoadCredential=tls-key:/opt/5%%/pki/back.key\n",
        "LoadCredential=file-a_20key:/opt/5%%/app/a key\n",
    ];
    assert_has(&site.read("units/weaver-probe.back.service"), &expected);
}

#[test]
fn kube_manifests_refer_to_secrets_and_never_hold_them() {
    const RENDER: &str =
        "render kube weaver.toml topology.toml --image example.com/probe:1 --out kube";
    for config in
        ["[Back]\napi_key = 'hunter2'", "env = ['KEY=hunter2']\n[Back]\napi_key = { env = 'KEY' }"]
    {
        probe(config, HOSTS).weaver(RENDER).ends(78, &["holds a secret's value"]);
    }
    let site = probe("[Back]\napi_key = { file = 'key' }", HOSTS);
    site.write("key", "hunter2");
    site.weaver(RENDER).ends(0, &["make the Secret probe-secrets, with the keys file-key"]);
    let release = site.read("kube/release.yaml");
    assert!(!release.contains("hunter2") && !site.path("kube/image/.weaver/credentials").exists());
    assert_has(&release, &["ConfigMap", "claimName: data\n", "HorizontalPodAutoscaler"]);
    assert_has(
        &site.read("kube/traffic.yaml"),
        &["name: probe-web\n", "port: 80\n", "app.kubernetes.io/version: v-1-"],
    );
}

#[test]
fn secrets_and_keys_among_the_shipped_files_stay_out_of_the_image() {
    let site = probe(
        "files = ['conf']\n[Back]\napi_key = { file = './conf/key' }",
        &format!("tls.dir = 'conf/pki'\n{HOSTS}"),
    );
    [
        "conf/key",
        "conf/page",
        "conf/pki/ca.key",
        "kube/image/conf/stale",
        "kube/image/.weaver/weaver",
    ]
    .iter()
    .for_each(|path| site.write(path, "x"));
    site.weaver("render kube weaver.toml topology.toml --image example.com/probe:1 --out kube")
        .ok();
    let shipped =
        site.path("kube/image/conf").read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(shipped.collect::<Vec<_>>(), ["page"]);
}

#[test]
fn prometheus_is_told_of_each_admin_address() {
    let site = probe("", &format!("{HOSTS}[dns]\nservers = ['127.0.0.1:<nobody>']"));
    site.weaver("render prometheus weaver.toml topology.toml --out .")
        .ends(0, &["node `back` has no `admin`"]);
    assert_has(&site.read("prometheus.yml"), &["probe/front", "a.test:9100"]);
}
