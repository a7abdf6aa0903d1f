//! The line at the foot of a page.

use serde::{Deserialize, Serialize};
use weavelet::{Result, async_trait};

/// A pointer to a product.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ad {
    /// The product's id.
    pub product: String,
    /// What to say of it.
    pub text: String,
}

/// Chooses advertisements.
#[weavelet::interface]
pub trait Ads {
    /// One that suits a page about `category`, which may be empty. No page should wait long for it.
    #[weavelet(timeout = "1s", retry)]
    async fn pick(&self, category: &str) -> Result<Ad>;
}

/// Advertisements for the shop's own products.
#[derive(Default)]
pub struct HouseAds;

#[weavelet::component(Ads)]
impl HouseAds {}

#[async_trait]
impl Ads for HouseAds {
    async fn pick(&self, category: &str) -> Result<Ad> {
        let (product, text) = match category {
            "kitchen" => ("blanket", "Tea is better under a wool blanket."),
            "home" => ("can", "Spring will come. Have a watering can ready."),
            _ => ("kettle", "Put the kettle on."),
        };
        Ok(Ad { product: product.to_owned(), text: text.to_owned() })
    }
}
