//! The shop in one process with no framework, which is the least that its pages can cost.

use std::sync::Arc;

use anyhow::Result;
use axum::serve::ListenerExt;
use shop::ads::{Ads, HouseAds};
use shop::carts::{Carts, StoredCarts};
use shop::catalog::{Catalog, Shelf};
use shop::checkout::{Checkout, Till};
use shop::currency::{Currency, FixedRates};
use shop::database::DataDir;
use shop::email::{Email, SimulatedEmail};
use shop::front::Site;
use shop::payment::{self, Payment, SimulatedPayment};
use shop::recommendations::{Recommendations, Recommender};
use shop::shipping::{self, Courier, Shipping};
use weavelet::{Local, Ref};

/// A `Ref` whose calls go straight to the value.
macro_rules! direct {
    ($value:expr => $trait:ident) => {
        Ref::from(Arc::new($value) as Arc<dyn $trait>)
    };
}

pub(super) async fn serve(port: u16) -> Result<()> {
    let dir = Local::from(DataDir(std::env::current_dir()?));
    let catalog = direct!(Shelf::start().await? => Catalog);
    let carts = direct!(StoredCarts::start(dir.clone()).await? => Carts);
    let shipping = direct!(Courier::start(shipping::Settings::default().into()).await? => Shipping);
    let payment = SimulatedPayment::start(dir.clone(), payment::Settings::default().into()).await?;
    let (payment, email) = (direct!(payment => Payment), direct!(SimulatedEmail => Email));
    let till = Till::start(dir, carts.clone(), catalog.clone(), shipping.clone(), payment, email);
    let site = Site {
        checkout: direct!(till.await? => Checkout),
        recommendations: direct!(Recommender::start(catalog.clone()).await? => Recommendations),
        currency: direct!(FixedRates => Currency),
        ads: Some(direct!(HouseAds => Ads)),
        catalog,
        carts,
        shipping,
    };
    serve_pages(site, port).await
}

pub(super) async fn serve_pages(site: Site, port: u16) -> Result<()> {
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!(" ready ");
    Ok(axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), site.router()).await?)
}
