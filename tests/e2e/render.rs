//! What `weaver render` writes. The suites with real tools check that it works.

use harness::assert_has;

/// With the certificates that `render` asks for.
fn probe(config: &str, topology: &str) -> harness::Site {
    let site = crate::probe(config, topology);
    site.weaver("certs topology.toml");
    site
}

const KUBE: &str = "render kube weaver.toml topology.toml --image example.com/probe:1 --out kube";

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
    let site = harness::Site::empty();
    site.write("app/topology.toml", &format!("tls.dir = '../pki'\n{HOSTS}"));
    site.config(
        "app/weaver.toml",
        &harness::binary("probe"),
        "[Back]\napi_key = { file = 'a key' }",
    );
    site.weaver("certs app/topology.toml").ok();
    site.weaver(
        "render systemd app/weaver.toml app/topology.toml --out units --install-dir /opt/5%/app",
    )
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
    for config in
        ["[Back]\napi_key = 'hunter2'", "env = ['KEY=hunter2']\n[Back]\napi_key = { env = 'KEY' }"]
    {
        probe(config, HOSTS).weaver(KUBE).ends(78, &["holds a secret's value"]);
    }
    let site = probe("[Back]\napi_key = { file = 'key' }", HOSTS);
    site.write("key", "hunter2");
    site.weaver(KUBE).ends(0, &["make the Secret probe-secrets, with the keys file-key"]);
    let release = site.read("kube/release.yaml");
    assert!(!release.contains("hunter2") && !site.path("kube/image/.weaver/credentials").exists());
    assert_has(&release, &["ConfigMap", "claimName: data\n", "HorizontalPodAutoscaler"]);
    assert_has(
        &site.read("kube/traffic.yaml"),
        &["name: probe-web\n", "app.kubernetes.io/version: v-1-", "port: 80\n"],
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
    site.weaver(KUBE).ok();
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

#[test]
fn a_pod_gets_only_the_secrets_of_its_own_node() {
    for (secret, trace) in [("{ file = 'key' }", "key: file-key"), ("{ env = 'KEY' }", "key: KEY")]
    {
        let site = probe(&format!("[Back]\napi_key = {secret}"), HOSTS);
        site.write("key", "hunter2");
        site.weaver(KUBE).ok();
        let release = site.read("kube/release.yaml");
        let pods = release.split("---\n").filter(|object| object.contains("\n  template:\n"));
        assert_eq!(Vec::from_iter(pods.map(|pod| pod.contains(trace))), [false, true]);
    }
}

#[test]
fn the_operator_says_where_the_manifests_go_and_which_secrets_exist() {
    let cluster =
        "kube.tls_secret = 'back-cert'\n[kube]\nnamespace = 'prod'\nservice_account = 'shop'
        pull_secrets = ['registry']\nsecret = 'ours'
        listeners.web = { service_type = 'LoadBalancer', tls_secret = 'web-cert' }";
    let topology =
        HOSTS[..HOSTS.find("kube = ").unwrap()].to_owned() + "kube.replicas = 2\n" + cluster;
    let site = probe("[Back]\napi_key = { env = 'KEY' }", &topology);
    site.weaver(KUBE).ends(0, &["make the Secret ours", "make the Secret probe-front-tls"]);
    let release = site.read("kube/release.yaml");
    assert!(release.split("---\n").all(
        |object| object.starts_with("apiVersion: ") && object.contains("\n  namespace: prod\n")
    ));
    let front = [
        "listeners.web.cert",
        "serviceAccountName: shop",
        "- name: registry",
        "--tls-dir",
        "name: web-cert",
    ];
    let back = [
        "name: ours",
        "topologySpreadConstraints",
        "secretName: back-cert",
        "kind: PodDisruptionBudget",
    ];
    assert_has(&release, &[&front[..], &back].concat());
    assert_has(&site.read("kube/traffic.yaml"), &["namespace: prod", "type: LoadBalancer"]);
    assert_has(&site.read("kube/kustomization.yaml"), &["release.yaml", "traffic.yaml"]);
}

#[test]
fn what_the_api_server_would_refuse_is_refused_and_what_would_hurt_gets_a_warning() {
    for (written, code, message) in [
        ("kube.resources.requests.memroy = '1Gi'", 78, "did you mean `memory`"),
        ("kube.resources = { requests.cpu = '1500m', limits.cpu = 1 }", 78, "above its limit"),
        (
            "kube.resources = { requests.memory = '1Gi', limits.memory = '1G' }",
            78,
            "above its limit",
        ),
        ("kube.volumes.'/etc/' = 'data'", 78, "would cover /etc/weaver"),
        ("kube.volumes.'/state' = 'My Data'", 78, "does not take `My Data`"),
        ("[kube]\nnamespace = 'a.b'", 78, "cannot name a namespace"),
        ("[kube]\nlisteners.wbe.service_type = 'NodePort'", 78, "did you mean `web`"),
        ("[kube]\nlisteners.web.service_type = 'Nodeport'", 78, "did you mean `NodePort`"),
        ("kube.resources.limits.memory = '256m'", 0, "write \"256Mi\""),
        ("kube.resources.limits.memory = 256", 0, "counts in bytes"),
        ("kube.resources.requests.'nvidia.com/gpu' = 1", 78, "to equal its limit"),
        ("kube.volumes = { '/data' = 'a', '/data/' = 'b' }", 78, "two volumes are at"),
        ("", 0, "will lose its state directory"),
    ] {
        let topology = HOSTS[..HOSTS.find("kube = ").unwrap()]
            .replace("[\"Back\"]", "['Back', 'Timer']")
            + written;
        probe("args = ['timer']", &topology).weaver(KUBE).ends(code, &[message]);
    }
}

#[test]
fn the_startup_probe_waits_for_peers_and_readiness_does_not() {
    let site = probe("", crate::THREE);
    let status = |path| harness::http::get(site.address("admin"), path).unwrap().status;
    let _nodes = site.start(["front", "middle"]);
    assert_eq!(["/readyz", "/readyz?peers"].map(status), [200, 503]);
    let _back = site.start(["back"]);
    harness::eventually("it has its peers", || status("/readyz?peers") == 200);
}
