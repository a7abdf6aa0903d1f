//! What each visitor means to buy.

use rusqlite::params;
use serde::{Deserialize, Serialize};
use weavelet::{Local, Result, async_trait};

use crate::database::{DataDir, Database};

/// So many of one product.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Item {
    /// The product's id.
    pub product: String,
    /// How many.
    pub quantity: u32,
}

/// The carts. Any call may be retried, so each says what should be, and none says "one more".
#[weavelet::interface]
pub trait Carts {
    /// What is in a visitor's cart.
    #[weavelet(retry)]
    async fn items(&self, visitor: &str) -> Result<Vec<Item>>;
    /// Sets a product's quantity; 0 takes it out.
    #[weavelet(retry)]
    async fn set(&self, visitor: &str, item: Item) -> Result<()>;
    /// Takes out what has been bought, and leaves what has changed since.
    #[weavelet(retry)]
    async fn remove(&self, visitor: &str, items: Vec<Item>) -> Result<()>;
}

const MIGRATIONS: &[&str] = &["CREATE TABLE items (
    visitor TEXT NOT NULL, product TEXT NOT NULL, quantity INTEGER NOT NULL,
    PRIMARY KEY (visitor, product)
) STRICT, WITHOUT ROWID"];

/// Carts in `carts.db`.
pub struct StoredCarts(Database);

#[weavelet::component(Carts, singleton)]
impl StoredCarts {
    /// Opens the database.
    pub async fn start(dir: Local<DataDir>) -> Result<Self> {
        Database::open(&dir, "carts.db", MIGRATIONS).await.map(Self)
    }
}

#[async_trait]
impl Carts for StoredCarts {
    async fn items(&self, visitor: &str) -> Result<Vec<Item>> {
        let visitor = visitor.to_owned();
        let read = self.0.run(move |db| {
            db.prepare_cached(
                "SELECT product, quantity FROM items WHERE visitor = ? ORDER BY product",
            )?
            .query_map([visitor], |row| Ok(Item { product: row.get(0)?, quantity: row.get(1)? }))?
            .collect()
        });
        read.await
    }

    async fn set(&self, visitor: &str, Item { product, quantity }: Item) -> Result<()> {
        let visitor = visitor.to_owned();
        let written = self.0.run(move |db| match quantity {
            0 => db
                .prepare_cached("DELETE FROM items WHERE visitor = ? AND product = ?")?
                .execute([visitor, product]),
            _ => db
                .prepare_cached("REPLACE INTO items (visitor, product, quantity) VALUES (?, ?, ?)")?
                .execute(params![visitor, product, quantity]),
        });
        written.await.map(drop)
    }

    async fn remove(&self, visitor: &str, items: Vec<Item>) -> Result<()> {
        let visitor = visitor.to_owned();
        let removed = self.0.run(move |db| {
            let all = db.transaction()?;
            for Item { product, quantity } in items {
                all.prepare_cached(
                    "DELETE FROM items WHERE visitor = ? AND product = ? AND quantity = ?",
                )?
                .execute(params![visitor, product, quantity])?;
            }
            all.commit()
        });
        removed.await
    }
}
