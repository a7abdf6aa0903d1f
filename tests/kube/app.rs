//! The probe in a namespace, and what an operator does to it.

use std::collections::BTreeSet;
use std::sync::Once;
use std::time::Duration;

use harness::manual::shown;
use harness::{Clients, Load, Output, Process, Site, http};

const IMAGE: &str = "localhost/probe:1";
const LONG: Duration = Duration::from_secs(300);

/// Two pods of `back`, and one of each other node.
pub(crate) const TOPOLOGY: &str = "
    tls.dir = 'pki'
    limits.call_timeout = '5s'
    rollout.checks = [{ listener = 'web', path = '/context' }]
    nodes.front = { address = ':9000', components = ['Main'], listeners.web = ':80' }
    nodes.middle = { address = ':9001', components = ['Middle'] }
    nodes.back = { address = ':9002', components = ['Back'], kube.replicas = 2 }";

pub(crate) struct App {
    pub(crate) site: Site,
    namespace: &'static str,
}

impl App {
    /// With its Secrets made, and `v1` rendered.
    pub(crate) fn new(namespace: &'static str, config: &str, topology: &str) -> Self {
        assert!(std::path::Path::new("/run/lab/cni").exists(), "run this with tests/kube/run");
        let app = Self { site: Site::empty(), namespace };
        app.site.write("kustomization.yaml", "resources: [kube]\n");
        app.site.write("key", "KEY=hunter2");
        app.render("v1", config, topology);
        static BUILD: Once = Once::new();
        BUILD.call_once(|| {
            app.follow(&shown("kubernetes.md", "docker build")).ok();
        });
        app.kubectl(&format!("create namespace {namespace}"));
        app.kubectl(&format!(
            "label namespace {namespace} pod-security.kubernetes.io/enforce=restricted"
        ));
        app.follow(&shown("kubernetes.md", "create secret")).ok();
        ["middle", "back"].iter().for_each(|node| app.give_certificate(node, "pki"));
        app
    }

    /// Runs a listing of the manual, for the probe in the place of the shop. The lab has buildah, and
    /// needs no registry.
    pub(crate) fn follow(&self, listing: &str) -> Output {
        let (lab, namespace) = (harness::root().join("tests/kube/lab.sh"), self.namespace);
        let stand_ins = format!(
            r#"kubectl() {{ command kubectl --namespace {namespace} "$@"; }}
            docker() {{ [[ $1 == push ]] || {{ test -f "$5"; {lab:?} _image "$3" "$6"; }} }}"#
        );
        let listing = listing.replace("example.com/shop:v1", IMAGE).replace("shop", "probe");
        self.site.follow(&format!("{stand_ins}\n{}", listing.replace("payment.key", "key")))
    }

    pub(crate) fn give_certificate(&self, node: &str, dir: &str) {
        self.kubectl(&format!("delete secret probe-{node}-tls --ignore-not-found"));
        self.kubectl(&format!(
            "create secret generic probe-{node}-tls --from-file={dir}/ca.pem,{dir}/{node}.pem,{dir}/{node}.key"
        ));
    }

    pub(crate) fn render(&self, id: &str, config: &str, topology: &str) {
        let (site, namespace) = (&self.site, self.namespace);
        let config = format!("rollout = '4s'\n{config}\n[Back]\napi_key = {{ file = 'key' }}");
        site.config("weaver.toml", &harness::binary("probe"), &config);
        site.write(
            "topology.toml",
            &format!("id = '{id}'\nkube.namespace = '{namespace}'\n{topology}"),
        );
        site.weaver("certs topology.toml").ok();
        site.weaver(&format!("render kube weaver.toml topology.toml --image {IMAGE} --out kube"))
            .ok();
    }

    pub(crate) fn start_deploy(&self, args: &str) -> Process {
        self.site.spawn(&format!("deploy weaver.toml topology.toml --kube . {args}"))
    }

    pub(crate) fn deploy(&self, args: &str) -> Output {
        let output = self.start_deploy(args).wait_up_to(LONG);
        println!("{}", output.stderr);
        output
    }

    #[track_caller]
    pub(crate) fn kubectl(&self, args: &str) -> String {
        println!("kubectl {args}");
        let mut command = self.site.program("kubectl");
        command.args(["--namespace", self.namespace]).args(args.split_whitespace());
        Process::spawn(&mut command).wait_up_to(LONG).ok().trim().to_owned()
    }

    /// The names of a node's pods, those that are stopping too.
    pub(crate) fn pods(&self, node: &str) -> Vec<String> {
        let names =
            self.kubectl(&format!("get pods -o name -l app.kubernetes.io/component={node}"));
        names.lines().map(str::to_owned).collect()
    }

    /// The ids of the releases of which anything is left but Jobs.
    pub(crate) fn releases(&self) -> Vec<String> {
        let ids = self.kubectl(
            r"get deploy,sts,svc,cm,pdb,role,sa -o jsonpath={.items[*].metadata.labels.app\.kubernetes\.io/version}",
        );
        BTreeSet::from_iter(ids.split_whitespace().map(str::to_owned)).into_iter().collect()
    }

    /// That of the listener's Service, once that leads to a pod.
    pub(crate) fn address(&self) -> String {
        let address = self.kubectl("get service probe-web -o jsonpath={.spec.clusterIP}") + ":80";
        harness::eventually("the Service answers", || http::get(&address, "/context").is_ok());
        address
    }

    /// The id of the release that answers.
    pub(crate) fn live(&self) -> String {
        http::get(self.address(), "/relay").unwrap().json()[2]["id"].as_str().unwrap().to_owned()
    }

    pub(crate) fn load(&self, keep_connections: bool) -> Load {
        let clients = Clients { count: 2, pause: Duration::from_millis(100), keep_connections };
        Load::of(clients, &self.address(), "/relay")
    }

    /// Asserts that no request fails or stalls during `work`, on new or on kept connections.
    #[track_caller]
    pub(crate) fn smoothly(&self, work: impl FnOnce()) {
        let loads = [false, true].map(|is_kept| self.load(is_kept));
        work();
        for load in loads {
            let slowest =
                load.finish().iter().map(|own| own.times[1] - own.times[0]).max().unwrap();
            assert!(slowest < Duration::from_secs(2), "a request took {slowest:?}");
        }
    }
}

impl Drop for App {
    fn drop(&mut self) {
        let mut command = self.site.program("kubectl");
        command.args(["--namespace", self.namespace]);
        if std::thread::panicking() {
            let logs = ["logs", "--prefix", "--tail=15", "--selector=app.kubernetes.io/name=probe"];
            println!("{}", Output::of(command.args(logs)).stdout);
        } else {
            Output::of(command.args(["delete", "namespace", self.namespace, "--wait=false"])).ok();
        }
    }
}
