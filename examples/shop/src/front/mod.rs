//! The web site.

mod handlers;
mod pages;
mod visitor;

use std::sync::Arc;

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::routing::{get, post};
use weavelet::http::HttpLayer;
use weavelet::{Listener, Ref, Result, Shutdown};

use crate::ads::Ads;
use crate::carts::Carts;
use crate::catalog::Catalog;
use crate::checkout::Checkout;
use crate::currency::Currency;
use crate::recommendations::Recommendations;
use crate::shipping::Shipping;

/// What the pages call.
#[expect(missing_docs, reason = "each field is its type")]
pub struct Site {
    pub catalog: Ref<dyn Catalog>,
    pub carts: Ref<dyn Carts>,
    pub currency: Ref<dyn Currency>,
    pub recommendations: Ref<dyn Recommendations>,
    pub shipping: Ref<dyn Shipping>,
    pub checkout: Ref<dyn Checkout>,
    /// The shop works without.
    pub ads: Option<Ref<dyn Ads>>,
}

impl Site {
    /// All its pages.
    pub fn router(self) -> Router {
        let style = (
            [(CONTENT_TYPE, "text/css"), (CACHE_CONTROL, "max-age=600")],
            include_str!("style.css"),
        );
        Router::new()
            .route("/", get(handlers::home))
            .route("/product/{id}", get(handlers::product))
            .route("/cart", get(handlers::cart).post(handlers::set_item))
            .route("/currency", post(handlers::set_currency))
            .route("/checkout", post(handlers::buy))
            .route("/order/{id}", get(handlers::order))
            .route("/order/{id}/events", get(handlers::order_events))
            .route("/style.css", get(style))
            .layer(axum::middleware::map_response(handlers::explain_errors))
            .with_state(Arc::new(self))
    }
}

pub(crate) struct Server {
    listener: Listener,
    router: Router,
}

#[weavelet::component(Main)]
impl Server {
    #[expect(clippy::too_many_arguments, reason = "they are its dependencies")]
    async fn start(
        shop: Listener,
        catalog: Ref<dyn Catalog>,
        carts: Ref<dyn Carts>,
        currency: Ref<dyn Currency>,
        recommendations: Ref<dyn Recommendations>,
        shipping: Ref<dyn Shipping>,
        checkout: Ref<dyn Checkout>,
        ads: Option<Ref<dyn Ads>>,
    ) -> Result<Self> {
        let site = Site { catalog, carts, currency, recommendations, shipping, checkout, ads };
        Ok(Self { listener: shop, router: site.router().layer(HttpLayer::new()) })
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        Ok(axum::serve(self.listener.clone(), self.router.clone())
            .with_graceful_shutdown(shutdown)
            .await?)
    }
}
