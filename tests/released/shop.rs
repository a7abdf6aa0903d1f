//! What the released shop has stored.

use harness::{Process, Shopper, Site, assert_has};

use crate::Build::{self, Released, Today};

fn open(site: &Site, build: Build) -> Process {
    site.config("weaver.toml", &build.binary("shop"), "");
    let shop = Process::spawn(&mut build.command(site, "exec weaver.toml topology.toml all"));
    shop.wait_for(" ready ");
    shop
}

#[test]
fn todays_shop_has_the_orders_and_the_carts_of_the_released_one() {
    let site = Site::empty();
    site.write("topology.toml", &harness::shipped("shop/one-node.toml"));
    let shopper = Shopper::new(&site.address("web"), 1);
    let shop = open(&site, Released);
    let order = shopper.buy();
    assert_eq!(shopper.post("/cart", "product=mug&quantity=3").status, 303);
    shop.stop().ok();

    let _shop = open(&site, Today);
    let page = shopper.get(&order).body;
    assert_has(&page, &["Cart (3)", "on its way", "2 × Stoneware mug", "EUR 32.95"]);
    assert_has(&shopper.get(&shopper.buy()).body, &["on its way"]);
}

#[test]
fn a_stream_from_a_released_node_is_incompatible() {
    let site = Site::empty();
    site.write("topology.toml", &harness::shipped("shop/all-apart.toml"));
    site.config("weaver.toml", &Today.binary("shop"), "");
    let mut exec = site.command("exec weaver.toml topology.toml checkout --binary");
    let checkout = Process::spawn(exec.arg(Released.binary("shop")));
    checkout.wait_for(" ready ");
    let [front] = site.start(["front"]);
    assert_eq!(site.get("/order/1/events").body, "");
    front.wait_for("Checkout.follow: node `checkout` was built without this method");
}
