//! What the shop sells.

use serde::{Deserialize, Serialize};
use weavelet::{Result, async_trait};

/// Something for sale.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Product {
    /// Its name in URLs.
    pub id: String,
    /// Its name for people.
    pub name: String,
    /// The part of the shop that it belongs to.
    pub category: String,
    /// Its price, in the shop's own currency.
    pub cents: u64,
    /// A sentence or two.
    pub description: String,
}

/// The products.
#[weavelet::interface]
pub trait Catalog {
    /// All of them.
    #[weavelet(retry)]
    async fn list(&self) -> Result<Vec<Product>>;
    /// The one with this id, if there is one.
    #[weavelet(retry)]
    async fn get(&self, id: &str) -> Result<Option<Product>>;
}

/// The products that are built into the binary.
pub struct Shelf(Vec<Product>);

#[weavelet::component(Catalog)]
impl Shelf {
    /// Reads them.
    pub async fn start() -> Result<Self> {
        Ok(Self(serde_json::from_str(include_str!("products.json"))?))
    }
}

#[async_trait]
impl Catalog for Shelf {
    async fn list(&self) -> Result<Vec<Product>> {
        Ok(self.0.clone())
    }

    async fn get(&self, id: &str) -> Result<Option<Product>> {
        Ok(self.0.iter().find(|product| product.id == id).cloned())
    }
}
