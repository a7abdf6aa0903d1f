//! A SIMULATION of a card processor. No money moves, and no card is stored.

use std::time::Duration;

use rusqlite::params;
use weavelet::{Config, Error, Local, Result, Secret, async_trait};

use crate::database::{DataDir, Database};

/// Takes payments.
#[weavelet::interface]
pub trait Payment {
    /// Charges a card for an order, and says whether that worked.
    ///
    /// A second call would be a second charge. With `no_retry` it is never sent twice, and once it
    /// has begun it runs to its end, even if its caller dies.
    #[weavelet(no_retry)]
    async fn charge(&self, order: &str, cents: u64, card: &str) -> Result<bool>;

    /// Says for good whether an order was charged. A `charge` that is still on its way will fail.
    #[weavelet(retry)]
    async fn settle(&self, order: &str) -> Result<bool>;
}

/// `[Payment]` in `weaver.toml`.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct Settings {
    /// What a real processor would be shown. The simulation refuses only a live one.
    api_key: Secret,
    /// How long the processor takes to answer, after it has charged.
    latency_ms: u64,
}

const MIGRATIONS: &[&str] = &["
    CREATE TABLE charges (order_id TEXT NOT NULL, cents INTEGER NOT NULL) STRICT;
    CREATE INDEX charges_by_order ON charges (order_id);
    CREATE TABLE settled (order_id TEXT PRIMARY KEY) STRICT, WITHOUT ROWID"];

/// Keeps a ledger in `payments.db`. It takes any card number whose check digit is right.
pub struct SimulatedPayment {
    ledger: Database,
    latency: Duration,
}

#[weavelet::component(Payment, singleton)]
impl SimulatedPayment {
    /// Opens the ledger.
    pub async fn start(dir: Local<DataDir>, settings: Config<Settings>) -> Result<Self> {
        if settings.api_key.expose().starts_with("live_") {
            return Err(Error::msg("`api_key` is a live key, but payment here is a simulation"));
        }
        let ledger = Database::open(&dir, "payments.db", MIGRATIONS).await?;
        Ok(Self { ledger, latency: Duration::from_millis(settings.latency_ms) })
    }
}

/// Luhn's check.
fn is_card_number(card: &str) -> bool {
    let digits: Option<Vec<u32>> =
        card.chars().filter(|&c| c != ' ').rev().map(|c| c.to_digit(10)).collect();
    let weigh = |(place, digit): (usize, u32)| {
        if place % 2 == 0 { digit } else { digit * 2 % 10 + digit / 5 }
    };
    let digits = digits.filter(|digits| (12..=19).contains(&digits.len()));
    digits.is_some_and(|digits| {
        digits.into_iter().enumerate().map(weigh).sum::<u32>().is_multiple_of(10)
    })
}

#[async_trait]
impl Payment for SimulatedPayment {
    async fn charge(&self, order: &str, cents: u64, card: &str) -> Result<bool> {
        if !is_card_number(card) {
            return Ok(false);
        }
        let (id, cents) = (order.to_owned(), i64::try_from(cents)?);
        let sql = "INSERT INTO charges (order_id, cents) SELECT ?1, ?2 WHERE ?1 NOT IN (SELECT order_id FROM settled)";
        let charged =
            self.ledger.run(move |db| db.prepare_cached(sql)?.execute(params![id, cents])).await?
                == 1;
        tracing::info!(order, cents, charged, "simulated payment");
        tokio::time::sleep(self.latency).await;
        Ok(charged)
    }

    async fn settle(&self, order: &str) -> Result<bool> {
        let id = order.to_owned();
        let settled = self.ledger.run(move |db| {
            db.prepare_cached("INSERT OR IGNORE INTO settled (order_id) VALUES (?)")?
                .execute([&id])?;
            db.prepare("SELECT 1 FROM charges WHERE order_id = ?")?.exists([id])
        });
        settled.await
    }
}
