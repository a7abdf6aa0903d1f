//! Recommendations, beside a catalogue that changes.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use shop::app;
use shop::catalog::{Catalog, Product, Shelf};
use shop::recommendations::Recommendations;
use shop::sweeper::Sweeper;
use weavelet::testing::Test;
use weavelet::{Result, async_trait};

struct Changing {
    products: Mutex<Vec<Product>>,
    listed: AtomicUsize,
}

#[async_trait]
impl Catalog for Changing {
    async fn list(&self) -> Result<Vec<Product>> {
        let products = self.products.lock().clone();
        self.listed.fetch_add(1, SeqCst);
        Ok(products)
    }

    async fn get(&self, _: &str) -> Result<Option<Product>> {
        Ok(None)
    }
}

#[weavelet::test(app)]
async fn a_product_that_has_left_the_catalogue_is_no_longer_recommended(test: Test) -> Result<()> {
    let products = Mutex::new(Shelf::start().await?.list().await?);
    let catalog = Arc::new(Changing { products, listed: AtomicUsize::new(0) });
    let app =
        test.config("[Sweeper]\nevery_ms = 10").fake::<dyn Catalog>(catalog.clone()).start()?;
    let recommendations = app.get::<dyn Recommendations>().await?;
    let gone = recommendations.related("mug").await?.remove(0);
    app.get::<dyn Sweeper>().await?;
    while catalog.listed.load(SeqCst) < 2 {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }

    catalog.products.lock().retain(|product| product.id != gone);
    app.wait_for_log(|line| line.message() == "forgotten").await?;
    assert!(!recommendations.related("mug").await?.contains(&gone));
    Ok(())
}
