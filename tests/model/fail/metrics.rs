use weavelet::metrics::{Counter, Labels};

#[derive(Labels)]
struct Order {
    country: &'static str,
    gift: bool,
}

#[derive(Labels)]
struct Inexact {
    weight: f64,
}

static ORDERS: Counter<Order> = Counter::new("orders", "Orders.");
fn main() {
    ORDERS.with(&Order { contry: "NL", gift: true });
    ORDERS.with(&Order { country: "NL", gift: "yes" });
    ORDERS.with(&Order { country: "NL" });
    ORDERS.with(&Order { country: "NL", gift: true, extra: 1 });
    ORDERS.inc();
}
