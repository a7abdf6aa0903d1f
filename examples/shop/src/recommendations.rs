//! "You may also like", from a routed cache.

use std::collections::HashMap;

use parking_lot::Mutex;
use weavelet::metrics::{Counter, Labels};
use weavelet::{Ref, Result, async_trait};

use crate::catalog::Catalog;

/// Finds related products.
#[weavelet::interface]
pub trait Recommendations {
    /// The ids of up to four. Calls about one product go to one replica, so that each replica
    /// caches only its share. Routing can move a key, which is fine for a cache and not for a store.
    #[weavelet(route = product, retry)]
    async fn related(&self, product: &str) -> Result<Vec<String>>;
    /// Drops all that this replica has cached which involves the product. Any replica may have some,
    /// so call it on each.
    #[weavelet(retry)]
    async fn forget(&self, product: &str) -> Result<()>;
}

#[derive(Labels)]
struct Lookup {
    hit: bool,
}

static LOOKUPS: Counter<Lookup> =
    Counter::new("shop_recommendation_lookups", "Look-ups in the cache of recommendations.");

/// Recommends what is in the same category, and then what is near in price.
pub struct Recommender {
    catalog: Ref<dyn Catalog>,
    /// Only products that exist get an entry, which bounds it.
    cache: Mutex<HashMap<String, Vec<String>>>,
}

#[weavelet::component(Recommendations)]
impl Recommender {
    /// Starts with an empty cache.
    pub async fn start(catalog: Ref<dyn Catalog>) -> Result<Self> {
        Ok(Self { catalog, cache: Mutex::default() })
    }
}

#[async_trait]
impl Recommendations for Recommender {
    async fn related(&self, product: &str) -> Result<Vec<String>> {
        let cached = self.cache.lock().get(product).cloned();
        LOOKUPS.with(&Lookup { hit: cached.is_some() }).inc();
        if let Some(related) = cached {
            return Ok(related);
        }
        let mut others = self.catalog.list().await?;
        let Some(own) = others.extract_if(.., |other| other.id == product).next() else {
            return Ok(Vec::new());
        };
        others
            .sort_by_key(|other| (other.category != own.category, other.cents.abs_diff(own.cents)));
        let related: Vec<String> = others.into_iter().take(4).map(|other| other.id).collect();
        self.cache.lock().insert(own.id, related.clone());
        Ok(related)
    }

    async fn forget(&self, product: &str) -> Result<()> {
        self.cache
            .lock()
            .retain(|own, related| own != product && related.iter().all(|id| id != product));
        Ok(())
    }
}
