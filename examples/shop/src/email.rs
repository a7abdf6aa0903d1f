//! A SIMULATION of e-mail: it writes a line to the log, and sends nothing.

use weavelet::{Result, async_trait};

/// Writes to customers.
#[weavelet::interface]
pub trait Email {
    /// Confirms an order. After a fault this may happen twice, which is better than never.
    #[weavelet(retry)]
    async fn confirm(&self, to: &str, order: &str) -> Result<()>;
}

/// Sends nothing.
#[derive(Default)]
pub struct SimulatedEmail;

#[weavelet::component(Email)]
impl SimulatedEmail {}

#[async_trait]
impl Email for SimulatedEmail {
    async fn confirm(&self, _to: &str, order: &str) -> Result<()> {
        tracing::info!(order, "simulated e-mail: the order is confirmed");
        Ok(())
    }
}
