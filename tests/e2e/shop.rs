//! The example shop, as real processes.

use harness::{Shopper, Site, assert_has, eventually, shipped};

#[test]
fn a_visitor_browses_and_buys_on_each_local_topology() {
    for topology in ["shop/one-node.toml", "shop/all-apart.toml"] {
        let site = Site::new("shop", "", &shipped(topology));
        let up = site.spawn("up weaver.toml topology.toml");
        up.wait_for("ready: ");
        let shopper = Shopper::new(&site.address("web"), 1);
        assert_has(&shopper.get("/").body, &["Stoneware mug", "EUR 14.00", "simulations"]);
        assert_has(
            &shopper.get("/product/mug").body,
            &["You may also like", "Oak cutting board", "Stovetop kettle"],
        );
        let order = shopper.buy();
        assert_has(
            &shopper.get(&order).body,
            &["Cart (0)", "WV-", "2 × Stoneware mug", "EUR 32.95", "&lt;b&gt;Here"],
        );
        assert_eq!(Shopper::new(&site.address("web"), 2).get(&order).status, 404);
        let refused = [
            ("/cart", "product=moon&quantity=1"),
            ("/cart", "product=mug&quantity=100"),
            ("/currency", "currency=%0A"),
        ];
        assert_eq!(refused.map(|(path, form)| shopper.post(path, form).status), [400; 3]);
        assert_has(
            &site.weaver("metrics topology.toml shop_orders").ok(),
            &[r#"state="shipped"} 1"#],
        );
        assert!(!up.stop().ends(0, &[]).contains("4242424242"));
    }
}

#[test]
fn a_node_that_dies_after_the_charge_neither_loses_the_order_nor_charges_again() {
    for victim in ["checkout", "payment"] {
        let config = "[Payment]\nlatency_ms = 600000\n[Sweeper]\nevery_ms = 50\nmin_age_secs = 0";
        let site = Site::new("shop", config, &shipped("shop/all-apart.toml"));
        let _others = site.start(["front", "catalog", "carts", "currency", "shipping", "email"]);
        let [mut checkout, mut payment] = site.start(["checkout", "payment"]);
        let shopper = Shopper::new(&site.address("web"), 1);
        let (order, mut payments) = std::thread::scope(|scope| {
            let buying = scope.spawn(|| shopper.buy());
            let mut payments = payment.wait_for("charged=true").log();
            let process = if victim == "checkout" { &mut checkout } else { &mut payment };
            process.kill();
            *process = site.exec(victim);
            payments.truncate(if victim == "payment" { payments.len() } else { 0 });
            (buying.join().unwrap(), payments)
        });
        let _sweeper = site.start(["sweeper"]);
        eventually("the order is shipped", || shopper.get(&order).body.contains("on its way"));
        payments += &payment.log();
        assert_eq!(payments.matches("simulated payment").count(), 1);
    }
}
