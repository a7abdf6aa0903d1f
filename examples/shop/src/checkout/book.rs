//! The orders in `orders.db`.

use std::time::Duration;

use futures_util::{Stream, StreamExt, stream};
use rusqlite::{Params, params};
use weavelet::Result;

use super::{Order, State};
use crate::database::{DataDir, Database};

const MIGRATIONS: &[&str] = &[
    "CREATE TABLE orders (
        id TEXT PRIMARY KEY, json TEXT NOT NULL, placed_at INTEGER NOT NULL DEFAULT (unixepoch())
    ) STRICT",
    "CREATE UNIQUE INDEX unfinished ON orders (json ->> 'visitor')
     WHERE json ->> 'state' IN ('Charging', 'Paid')",
];

#[derive(Clone)]
pub(super) struct Book(Database);

impl Book {
    pub(super) async fn open(dir: &DataDir) -> Result<Self> {
        Database::open(dir, "orders.db", MIGRATIONS).await.map(Self)
    }

    /// False if the id has been used, or the visitor has an unfinished order.
    pub(super) async fn insert(&self, order: &Order) -> Result<bool> {
        let row = [order.id.clone(), serde_json::to_string(order)?];
        Ok(self
            .0
            .run(|db| {
                db.prepare_cached("INSERT OR IGNORE INTO orders (id, json) VALUES (?, ?)")?
                    .execute(row)
            })
            .await?
            == 1)
    }

    /// Stores the order's new state, and says so, unless another has moved it on from `from`.
    pub(super) async fn advance(&self, order: &Order, from: State) -> Result<bool> {
        // Only these fields are written, so those of a newer release survive.
        let sql = "UPDATE orders SET json = json_set(json, '$.state', json(?), '$.tracking', ?)
                   WHERE id = ? AND json -> 'state' = ?";
        let (to, from) = (serde_json::to_string(&order.state)?, serde_json::to_string(&from)?);
        let (tracking, id) = (order.tracking.clone(), order.id.clone());
        Ok(self
            .0
            .run(move |db| db.prepare_cached(sql)?.execute(params![to, tracking, id, from]))
            .await?
            == 1)
    }

    pub(super) async fn get(&self, id: &str) -> Result<Option<Order>> {
        Ok(self.select("SELECT json FROM orders WHERE id = ?", [id.to_owned()]).await?.pop())
    }

    /// `order`, and then each of its later states. During a rollout another process may change it, so
    /// this asks the file.
    pub(super) fn follow(&self, order: Order) -> impl Stream<Item = Result<Order>> + use<> {
        let changes = stream::try_unfold((self.clone(), order.clone()), async |(book, last)| {
            while !last.state.is_final() {
                tokio::time::sleep(Duration::from_millis(250)).await;
                if let Some(now) = book.get(&last.id).await?.filter(|now| now.state != last.state) {
                    return Ok(Some((now.clone(), (book, now))));
                }
            }
            Ok(None)
        });
        stream::iter([Ok(order)]).chain(changes)
    }

    pub(super) async fn unfinished_of(&self, visitor: &str) -> Result<Option<Order>> {
        let sql = "SELECT json FROM orders
                   WHERE json ->> 'state' IN ('Charging', 'Paid') AND json ->> 'visitor' = ?";
        Ok(self.select(sql, [visitor.to_owned()]).await?.pop())
    }

    /// Some of them, in no fixed order, so that a few that always fail cannot starve the rest.
    pub(super) async fn unfinished(&self, min_age_secs: u32) -> Result<Vec<Order>> {
        let sql = "SELECT json FROM orders
                   WHERE json ->> 'state' IN ('Charging', 'Paid') AND placed_at <= unixepoch() - ?
                   ORDER BY random() LIMIT 100";
        self.select(sql, [min_age_secs]).await
    }

    async fn select(
        &self,
        sql: &'static str,
        values: impl Params + Send + 'static,
    ) -> Result<Vec<Order>> {
        let rows: Vec<String> = self
            .0
            .run(move |db| db.prepare_cached(sql)?.query_map(values, |row| row.get(0))?.collect())
            .await?;
        rows.iter().map(|json| Ok(serde_json::from_str(json)?)).collect()
    }
}
