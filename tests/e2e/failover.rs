//! What a singleton with `failover` needs. `tests/postgres` has it pass from node to node.

use harness::{Site, eventually, http};
use weaver_topology::{ComponentInfo, Config, Deployment, Manifest, Report, Scope, Topology};

use crate::{ONE, probe};

const CHECK: &str = "check weaver.toml topology.toml";

fn site(second: &str, rest: &str) -> Site {
    let first = ONE.replace(
        "\"Back\"]",
        "'Back', 'Timer', 'Keeper', 'Porter']\nlisteners.gate = 'localhost:<gate>'",
    );
    let topology = format!(
        "{first}[nodes.second]\naddress = 'localhost:<second>'\ncomponents = ['{second}']\n{rest}"
    );
    probe("args = ['failover', 'timer']", &topology)
}

#[test]
fn with_one_replica_it_needs_no_database() {
    let site = site("Back", "");
    let _node = site.start(["all"]);
    assert!(http::get(site.address("gate"), "/").unwrap().json()[1].as_u64() > Some(0));
    eventually("a round has run", || site.read("state/journal").contains("all due"));
}

#[test]
fn check_names_the_option_the_table_or_the_feature_that_is_missing() {
    site("Timer", "").weaver(CHECK).ends(78, &["is a singleton", "`failover`"]);
    site("Keeper", "").weaver(CHECK).ends(78, &["nothing decides which of them runs", "[leases]"]);
    let with = |url: &str| site("Keeper", &format!("[leases]\npostgres = {url}")).weaver(CHECK);
    assert_eq!(with("'postgres://db.test/shop'").ends(0, &[]), "");
    assert!(
        !with("'mysql://a:hunter2@db.test'")
            .ends(78, &["no URL of PostgreSQL"])
            .contains("hunter2")
    );
    // A topology for Kubernetes passes, but no node may run it anywhere else.
    let site = site("Keeper", "[kube]\nnamespace = 'shop'\n[tls]\nenabled = false");
    site.weaver(CHECK).ok();
    site.exec("second").wait().ends(78, &["nothing here decides which of them runs"]);

    let mut report = Report::default();
    let config = Config::parse("weaver.toml", "serviceweaver.binary = 'app'", &mut report).unwrap();
    let text = "nodes.a = { address = ':9000', components = ['Keeper'] }\nleases.postgres = { env = 'URL' }";
    let topology = Topology::parse("topology.toml", text, &mut report).unwrap();
    let keeper = ComponentInfo {
        name: "app::Keeper".into(),
        singleton: true,
        failover: true,
        ..Default::default()
    };
    let manifest = Manifest { components: vec![keeper], ..Manifest::default() };
    Deployment::check(config, topology, manifest, &Scope::Everything, &mut report);
    assert!(report.to_string().contains("cargo feature `postgres`"), "{report}");
}
