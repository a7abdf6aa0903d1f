//! The dashboard and the shop, in Chromium.

use std::io::Write;

use harness::{Load, Output, Process, Shopper, Signal, Site, eventually, shipped};

use crate::python;

/// With `WEAVER_SCREENSHOT` set to a path, this also takes the README's picture.
#[test]
fn chromium_shows_the_shop_and_then_its_dead_node() {
    let site = Site::new("shop", "", &shipped("shop/all-apart.toml"));
    let nodes = site.start([
        "ads",
        "front",
        "catalog",
        "carts",
        "currency",
        "recommendations",
        "shipping",
        "payment",
        "email",
        "checkout",
        "sweeper",
    ]);
    let dashboard = site.spawn(&format!("dashboard topology.toml --port {}", site.port("page")));
    let page = site.address("page") + &dashboard.printed_path();
    let _load = Load::of(
        harness::Clients { pause: std::time::Duration::from_millis(100), ..Default::default() },
        &site.address("web"),
        "/product/mug",
    );
    Output::of(
        site.command("call topology.toml Email.confirm")
            .arg(r#"{"to": "", "order": "<img src=x onerror=alert(1)>"}"#),
    )
    .ok();
    // Each purchase logs its payment and its e-mail.
    std::thread::scope(|scope| {
        for shopper in (2..8).map(|number| Shopper::new(&site.address("web"), number)) {
            scope.spawn(move || (0..85).for_each(|_| drop(shopper.buy())));
        }
    });
    let browser = Process::spawn(python(&site, "dashboard.py").arg(page));
    browser.wait_for("loaded");
    Shopper::new(&site.address("web"), 1).buy();
    browser.wait_within(3 * harness::PATIENCE, "suspend the dashboard");
    dashboard.freeze();
    browser.wait_for("freeze recommendations");
    dashboard.signal(Signal::CONT);
    nodes[5].freeze();
    let sampled = "traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let web = site.address("web");
    std::thread::spawn(move || harness::http::request(web, "GET /product/mug", &[sampled], ""));
    browser.wait_for("thaw recommendations");
    nodes[5].signal(Signal::CONT);
    browser.wait_for("kill ads");
    nodes[0].signal(Signal::KILL);
    browser.wait().ok();
}

#[test]
fn chromium_follows_an_order_while_the_shops_nodes_restart() {
    let topology = shipped("shop/all-apart.toml") + "\n[limits]\nfail_fast_after = '3s'";
    let site = Site::new("shop", "[Sweeper]\nevery_ms = 50\nmin_age_secs = 0", &topology);
    // With no node for e-mail, a paid order is left to the sweeper.
    let _others = site.start([
        "ads",
        "catalog",
        "carts",
        "currency",
        "recommendations",
        "shipping",
        "payment",
    ]);
    let [mut checkout, front] = site.start(["checkout", "front"]);
    let browser = Process::spawn(python(&site, "order_page.py").arg(site.address("web")));
    let await_stream = || {
        let is_open =
            |line: &str| line.starts_with("serviceweaver_streams_open") && line.ends_with(" 1");
        eventually("the page follows the order", || {
            site.weaver("metrics topology.toml streams_open").stdout.lines().any(is_open)
        });
    };
    await_stream();
    front.stop().ok();
    let [front] = site.start(["front"]);
    await_stream();
    checkout.kill();
    front.wait_for("cannot follow an order: the stream was cut");
    let _rest = site.start(["checkout", "email", "sweeper"]);
    assert!(browser.wait().ok().matches("following 200").count() >= 3);
}

#[test]
fn chromium_is_never_misled_about_money() {
    let topology = shipped("shop/all-apart.toml") + "\n[limits]\nfail_fast_after = '8s'";
    let site = Site::new("shop", "", &topology);
    let _others = site.start([
        "ads",
        "catalog",
        "currency",
        "recommendations",
        "shipping",
        "payment",
        "checkout",
        "front",
    ]);
    let [email, mut carts] = site.start(["email", "carts"]);
    let products = harness::root().join("examples/shop/src/products.json");
    let products: Vec<serde_json::Value> =
        serde_json::from_slice(&std::fs::read(products).unwrap()).unwrap();
    let products = Vec::from_iter(
        products
            .iter()
            .map(|product| (product["id"].as_str().unwrap(), product["cents"].as_u64().unwrap())),
    );
    // So many of the one cost as much as so many of the other.
    let [(one, price), (other, others_price)] = [products[0], products[1]];
    let swap = format!("{one} {} {other} {}", others_price / 100, price / 100);

    let (reader, mut go_on) = std::io::pipe().unwrap();
    let mut script = python(&site, "checkout.py");
    script
        .arg(site.address("web"))
        .args(swap.split(' '))
        .args(products.iter().map(|product| product.0));
    let browser = Process::with_stdin(&mut script, reader.into());
    browser.wait_for("freeze email");
    email.freeze();
    writeln!(go_on).unwrap();
    browser.wait_for("kill carts");
    carts.kill();
    writeln!(go_on).unwrap();
    browser.wait().ok();
}
