//! The background job. It finishes what a crash has left half done, and clears stale recommendations.

use std::time::Duration;

use weavelet::{Config, Ref, Replica, Result, Shutdown};

use crate::catalog::{Catalog, Product};
use crate::checkout::Checkout;
use crate::recommendations::Recommendations;

/// Nothing calls it; it only runs.
#[weavelet::interface]
pub trait Sweeper {}

/// `[Sweeper]` in `weaver.toml`.
#[derive(serde::Deserialize)]
#[serde(default)]
pub(crate) struct Settings {
    every_ms: u64,
    /// An order that is younger is probably still in the hands of its request.
    min_age_secs: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { every_ms: 10_000, min_age_secs: 60 }
    }
}

pub(crate) struct Timer {
    checkout: Ref<dyn Checkout>,
    catalog: Ref<dyn Catalog>,
    recommendations: Ref<dyn Recommendations>,
    settings: Config<Settings>,
}

impl Sweeper for Timer {}

#[weavelet::component(Sweeper, singleton)]
impl Timer {
    async fn start(
        checkout: Ref<dyn Checkout>,
        catalog: Ref<dyn Catalog>,
        recommendations: Ref<dyn Recommendations>,
        settings: Config<Settings>,
    ) -> Result<Self> {
        Ok(Self { checkout, catalog, recommendations, settings })
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        let pause = || tokio::time::sleep(Duration::from_millis(self.settings.every_ms));
        let mut known = Vec::new();
        while shutdown.unless_requested(pause()).await.is_some() {
            // An error from `run` would stop the node, and the next round may well succeed.
            match shutdown.unless_requested(self.checkout.sweep(self.settings.min_age_secs)).await {
                Some(Ok(0)) | None => {}
                Some(Ok(orders)) => tracing::info!(orders, "finished interrupted orders"),
                Some(Err(error)) => tracing::warn!("cannot sweep: {error}"),
            }
            if let Some(Err(error)) =
                shutdown.unless_requested(self.forget_changes(&mut known)).await
            {
                tracing::warn!("cannot clear the recommendations: {error}");
            }
        }
        Ok(())
    }

    /// The catalogue's node may restart with other products while the caches live on.
    async fn forget_changes(&self, known: &mut Vec<Product>) -> Result<()> {
        let products = self.catalog.list().await?;
        for Product { id, .. } in known.iter().filter(|old| !products.contains(old)) {
            for replica in Ref::replicas(&self.recommendations) {
                replica.forget(id).await?;
                tracing::info!(product = id, node = Replica::node(&replica), "forgotten");
            }
        }
        *known = products;
        Ok(())
    }
}
