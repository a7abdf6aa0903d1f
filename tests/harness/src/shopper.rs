//! A visitor to the example shop.

use crate::http::{self, Response};

/// One visitor, with their cookie.
pub struct Shopper {
    address: String,
    cookie: String,
}

impl Shopper {
    /// The visitor with this number, at the shop on `address`.
    pub fn new(address: &str, number: u128) -> Self {
        Self { address: address.to_owned(), cookie: format!("Cookie: visitor={number:032x}") }
    }

    /// Gets a page.
    pub fn get(&self, path: &str) -> Response {
        http::request(&self.address, &format!("GET {path}"), &[&self.cookie], "").unwrap()
    }

    /// Sends a form.
    pub fn post(&self, path: &str, form: &str) -> Response {
        let headers = [&self.cookie, "Content-Type: application/x-www-form-urlencoded"];
        http::request(&self.address, &format!("POST {path}"), &headers, form).unwrap()
    }

    /// Buys two mugs, and gives the path of the order's page.
    #[track_caller]
    pub fn buy(&self) -> String {
        assert_eq!(self.post("/cart", "product=mug&quantity=2").status, 303);
        let cart = self.get("/cart").body;
        // The released shop has no field for the goods.
        let fields = ["order", "goods", "cents"].into_iter().filter_map(|name| {
            let rest = cart.split_once(&format!(r#"name="{name}" value=""#))?.1;
            Some(format!("{name}={}&", rest.split('"').next()?))
        });
        let fields = String::from_iter(fields);
        let bought = self.post(
            "/checkout",
            &format!("{fields}email=a%40example.com&address=%3Cb%3EHere&card=4242424242424242"),
        );
        bought.header("location").unwrap_or_else(|| panic!("{bought:?}")).to_owned()
    }
}
