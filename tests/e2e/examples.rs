//! The examples, on the topologies that they ship with.

use harness::{Process, Site, assert_has, shipped};

const SIX: &str = "6\n3\n10\n5\n16\n8\n4\n2\n1\n";

#[test]
fn collatz_answers_from_three_processes_started_in_any_order() {
    let site = Site::new("collatz", "", &shipped("collatz/three-nodes.toml"));
    for order in [["front", "odd", "even"], ["even", "front", "odd"], ["odd", "even", "front"]] {
        let nodes = order.map(|node| site.start([node]));
        assert_eq!(site.get("/?x=6").body, SIX);
        for [node] in nodes {
            node.stop().ok();
        }
    }
}

#[test]
fn each_shipped_topology_comes_up() {
    let collatz = ["one-node", "replicated"].map(|name| ("collatz", name, "/?x=6", SIX));
    for (app, name, path, answer) in
        collatz.into_iter().chain([("hello", "topology", "/hello?name=Weaver", "Hello, revaeW!\n")])
    {
        let site = Site::new(app, "", &shipped(&format!("{app}/{name}.toml")));
        let up = site.spawn("up weaver.toml topology.toml");
        up.wait_for("ready: ");
        assert_eq!(site.get(path).body, answer);
        up.stop().ok();
    }
}

#[test]
fn with_no_topology_the_app_runs_in_one_process() {
    let site =
        Site::new("collatz", "[single]\nlisteners.collatz = { address = 'localhost:<web>' }", "");
    let configured = Process::spawn(
        site.program(harness::binary("collatz")).env("SERVICEWEAVER_CONFIG", "weaver.toml"),
    );
    configured.wait_for(" ready ");
    assert_eq!(site.get("/?x=6").body, SIX);
    configured.stop().ok();

    let mut bare = site.program(harness::binary("collatz"));
    let bare = Process::spawn(
        bare.env("WEAVER_LISTEN__COLLATZ", "localhost:${PORT}")
            .env("PORT", site.port("web").to_string())
            .env("WEAVER_LISTEN__ADMIN", site.address("admin")),
    );
    bare.wait_for(" ready ");
    assert_eq!(site.get("/?x=2").body, "2\n1\n");
    assert_eq!(harness::http::get(site.address("admin"), "/readyz").unwrap().body, "ready\n");
}

#[test]
fn files_in_the_manner_of_service_weaver_work() {
    let config = "rollout = '5m'\n[ssh]\nlocations = './absent.txt'\n[gke]\nregions = ['north']";
    let topology = r#"
        [nodes.main]
        address = "localhost:<a>"
        components = ["example.com/weaver/Main", "example.com/collatz/Odd"]
        listeners = {collatz = "localhost:<web>"}
        [nodes.rest]
        address = "localhost:<b>"
        components = ["example.com/collatz/Odd", "collatz::Even"]"#;
    let site = Site::new("collatz", config, topology);
    site.weaver("check weaver.toml topology.toml").ends(0, &["warning: `[gke]` is ignored"]);
    let _nodes = site.start(["main", "rest"]);
    assert_eq!(site.get("/?x=6").body, SIX);
}

#[test]
fn the_binary_describes_and_draws_itself_and_suggests_a_topology() {
    let site = Site::new("collatz", "colocate = [['Odd', 'Even']]", "");
    assert_has(
        &site.weaver("describe weaver.toml").ok(),
        &[
            "weavelet::Main",
            "calls     Odd",
            "listener  collatz",
            "step(x: u64) -> Result<u64, StepError>",
        ],
    );
    let json: serde_json::Value =
        serde_json::from_str(&site.weaver("describe weaver.toml --json").ok()).unwrap();
    assert_eq!(json["components"][0]["dependencies"][1]["name"], "collatz::Even");

    site.write("topology.toml", &site.weaver("topology weaver.toml").ok());
    assert_eq!(
        site.weaver("check weaver.toml topology.toml").ok(),
        "ok: 3 components on 2 nodes\n"
    );
    assert_has(
        &site.weaver("graph weaver.toml topology.toml").ok(),
        &["digraph", "node main", "node odd", "\"Even\"", "c0_0 -> c1_2;"],
    );
    assert_has(
        &site.weaver("graph weaver.toml --format mermaid").ok(),
        &["flowchart", "start level 1", "Main", "start level 0", "-->"],
    );
}

#[test]
fn the_command_has_help_a_version_completions_and_a_man_page() {
    let site = Site::empty();
    assert_has(
        &site.weaver("--help").ok(),
        &["for every day:", "deploy", "exec", "Examples:", "78"],
    );
    assert!(!site.weaver("--help").ok().contains("\n  rollout"));
    assert_eq!(site.weaver("--version").ok(), format!("weaver {}\n", env!("CARGO_PKG_VERSION")));
    assert_has(&site.weaver("completions bash").ok(), &["dashboard"]);
    site.weaver("man --out pages").ok();
    assert_has(&site.read("pages/weaver-advise.1"), &["window"]);
    assert_has(&site.weaver("man").ok(), &[".TH weaver 1"]);
    site.weaver("exec weaver.toml").ends(2, &["<TOPOLOGY>"]);
}
