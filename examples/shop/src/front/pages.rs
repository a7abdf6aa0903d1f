//! The HTML. maud escapes every value.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::ads::Ad;
use crate::carts::Item;
use crate::catalog::Product;
use crate::checkout::{Order, Purchase, State};
use crate::money::{HOME, Money};

/// What the head of every page shows.
pub(super) struct Frame {
    pub(super) currencies: Vec<String>,
    pub(super) currency: String,
    pub(super) cart: Vec<Item>,
}

/// So many of a product, with their price in the visitor's currency.
pub(super) struct Offer {
    pub(super) product: Product,
    pub(super) quantity: u32,
    pub(super) price: Money,
}

pub(super) struct Totals {
    pub(super) delivery: Money,
    pub(super) total: Money,
    pub(super) charged_cents: u64,
}

/// What the form on the cart's page holds.
pub(super) struct Checkout {
    pub(super) order: String,
    pub(super) email: String,
    pub(super) address: String,
    pub(super) notice: Option<Notice>,
}

/// Why the form has come back.
pub(super) enum Notice {
    Incomplete,
    Changed,
    /// With the id of the earlier order.
    Unfinished(String),
}

impl Checkout {
    pub(super) fn example() -> weavelet::Result<Self> {
        let [email, address] = ["you@example.com", "1 Example Street"].map(str::to_owned);
        Ok(Self { order: super::visitor::new_id()?, email, address, notice: None })
    }
}

fn notice(notice: &Notice) -> Markup {
    html! {
        p.notice role="alert" {
            "Nothing was bought or charged just now. "
            @match notice {
                Notice::Incomplete => "Please give an e-mail address and a postal one.",
                Notice::Changed => "Your cart or its price has changed since you saw it. Please look it over.",
                Notice::Unfinished(id) => {
                    a href={ "/order/" (id) } { "An earlier order" } " of yours is not finished yet. Please try again when it is."
                }
            }
        }
    }
}

fn page(title: &str, frame: Option<&Frame>, ad: Option<Ad>, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Warp & Weft" }
                link rel="stylesheet" href="/style.css";
            }
            body {
                header {
                    a.brand href="/" { "Warp & Weft" }
                    @if let Some(frame) = frame {
                        form method="post" action="/currency" aria-label="Currency" {
                            @for code in &frame.currencies {
                                button.plain name="currency" value=(code) disabled[*code == frame.currency] { (code) }
                            }
                        }
                        a href="/cart" { "Cart (" (frame.cart.iter().map(|item| item.quantity).sum::<u32>()) ")" }
                    }
                }
                main {
                    h1 { (title) }
                    (body)
                    @if let Some(ad) = ad { a.ad href={ "/product/" (ad.product) } { (ad.text) } }
                }
                footer { "An example. Payment and e-mail are simulations: nothing is charged, and nothing is sent." }
            }
        }
    };
    page.into_string()
}

fn picture(product: &Product) -> Markup {
    html! { div.picture.(product.category) aria-hidden="true" { (product.id) } }
}

fn grid(offers: &[Offer]) -> Markup {
    html! {
        div.grid {
            @for Offer { product, price, .. } in offers {
                a href={ "/product/" (product.id) } { (picture(product)) b { (product.name) } span { (price) } }
            }
        }
    }
}

pub(super) fn home(frame: &Frame, offers: &[Offer], ad: Option<Ad>) -> String {
    page("Things that last", Some(frame), ad, grid(offers))
}

pub(super) fn product(frame: &Frame, offer: &Offer, related: &[Offer], ad: Option<Ad>) -> String {
    let Offer { product, price, .. } = offer;
    let in_cart = frame.cart.iter().find(|item| item.product == product.id);
    let body = html! {
        div.halves {
            (picture(product))
            form method="post" action="/cart" {
                h2 { (price) }
                p { (product.description) }
                input type="hidden" name="product" value=(product.id);
                label { "Quantity" input type="number" name="quantity" min="1" max="99" value=(in_cart.map_or(1, |item| item.quantity)); }
                button { @if in_cart.is_some() { "Update the cart" } @else { "Put in the cart" } }
            }
        }
        h2 { "You may also like" }
        (grid(related))
    };
    page(&product.name, Some(frame), ad, body)
}

pub(super) fn cart(frame: &Frame, offers: &[Offer], totals: &Totals, form: &Checkout) -> String {
    let notice = form.notice.as_ref().map(notice).unwrap_or_default();
    if offers.is_empty() {
        return page(
            "Your cart is empty",
            Some(frame),
            None,
            html! { (notice) a href="/" { "Have a look around" } },
        );
    }
    let goods = Purchase::goods(offers.iter().map(|offer| (&offer.product.id, offer.quantity)));
    let body = html! {
        (notice)
        div.halves {
            table {
                @for Offer { product, quantity, price } in offers {
                    tr {
                        td {
                            form method="post" action="/cart" {
                                (quantity) " × " a href={ "/product/" (product.id) } { (product.name) }
                                input type="hidden" name="product" value=(product.id);
                                button.plain name="quantity" value="0" { "remove" }
                            }
                        }
                        td { (price) }
                    }
                }
                tr { td { "Delivery" } td { (totals.delivery) } }
                tr { th { "Total" } th { (totals.total) } }
            }
            form method="post" action="/checkout" {
                input type="hidden" name="order" value=(form.order);
                input type="hidden" name="goods" value=(goods);
                input type="hidden" name="cents" value=(totals.charged_cents);
                label { "E-mail" input type="email" name="email" required value=(form.email); }
                label { "Address" input name="address" required value=(form.address); }
                label { "Card (a simulation: never enter a real one)" input name="card" required value="4242 4242 4242 4242"; }
                @if frame.currency != HOME { p { "Your card is charged in " (HOME) ". The prices in " (frame.currency) " are estimates." } }
                button { "Pay " (Money::home(totals.charged_cents)) }
            }
        }
    };
    page("Your cart", Some(frame), None, body)
}

/// The part of an order's page that changes.
pub(super) fn status(order: &Order) -> Markup {
    let (title, news) = match order.state {
        State::Charging => (
            "We are confirming your payment",
            "Please do not pay again. This page will show the result in a minute or two.",
        ),
        State::Unpaid => (
            "The payment did not go through",
            "Nothing was charged, and your cart is as you left it. Go back to try another card.",
        ),
        State::Paid => ("Thank you", "Your order is paid, and will be shipped shortly."),
        State::Shipped => ("Thank you", "Your order is on its way, with the tracking code "),
    };
    html! { h2 { (title) } p { (news) b { (order.tracking) } } }
}

pub(super) fn order(frame: &Frame, order: &Order) -> String {
    let body = html! {
        div #status role="status" { (status(order)) }
        @if !order.state.is_final() { script { (PreEscaped(include_str!("follow.js"))) } }
        div.halves {
            table {
                @for line in &order.lines { tr { td { (line.quantity) " × " (line.name) } td { (Money::home(line.cents)) } } }
                tr { th { "Total, with delivery" } th { (Money::home(order.cents)) } }
            }
            p { "To " (order.address) br; (order.email) }
        }
    };
    page("Your order", Some(frame), None, body)
}

pub(super) fn refusal(why: &str) -> String {
    page("Sorry", None, None, html! { p { (why) } })
}
