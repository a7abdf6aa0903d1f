//! What delivery costs.

use weavelet::{Config, Result, async_trait};

/// Delivers orders.
#[weavelet::interface]
pub trait Shipping {
    /// The price of delivering goods worth `cents`.
    #[weavelet(retry)]
    async fn quote(&self, cents: u64) -> Result<u64>;
    /// The order's tracking code. Asking again gives the same, so the call is safe to retry.
    #[weavelet(retry)]
    async fn ship(&self, order: &str, address: &str) -> Result<String>;
}

/// `[Shipping]` in `weaver.toml`.
#[derive(serde::Deserialize)]
#[serde(default)]
pub struct Settings {
    cents: u64,
    free_from_cents: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { cents: 495, free_from_cents: 10_000 }
    }
}

/// Charges a flat rate, and nothing for a large order.
pub struct Courier(Config<Settings>);

#[weavelet::component(Shipping)]
impl Courier {
    /// Takes its rates.
    pub async fn start(settings: Config<Settings>) -> Result<Self> {
        Ok(Self(settings))
    }
}

#[async_trait]
impl Shipping for Courier {
    async fn quote(&self, cents: u64) -> Result<u64> {
        Ok(if (1..self.0.free_from_cents).contains(&cents) { self.0.cents } else { 0 })
    }

    async fn ship(&self, order: &str, _address: &str) -> Result<String> {
        Ok(format!("WV-{order:.10}").to_uppercase())
    }
}
