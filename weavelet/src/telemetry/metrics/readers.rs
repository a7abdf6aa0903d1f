//! Gauges that are read from the app's callbacks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use weavelet_wire::telemetry::Family;

use super::GaugeCell;

type Reader = (&'static GaugeCell, Arc<dyn Fn() -> f64 + Send + Sync>);

static READERS: Mutex<Vec<Reader>> = Mutex::new(Vec::new());
/// Held while the callbacks run, so that one that hangs costs only one thread.
static READING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

impl GaugeCell {
    /// Has `read` give the value whenever metrics are scraped or exported, in place of any earlier callback.
    ///
    /// Callbacks run on a thread of their own. If one panics, its gauge keeps the last value. A scrape
    /// waits up to a second for all of them together.
    ///
    /// ```
    /// # use std::sync::{Arc, Mutex};
    /// # let jobs = Arc::new(Mutex::new(Vec::<u8>::new()));
    /// static WAITING: weavelet::metrics::Gauge = weavelet::metrics::Gauge::new("jobs_waiting", "Jobs in the queue.");
    ///
    /// WAITING.read_with(move || jobs.lock().unwrap().len() as f64);
    /// ```
    pub fn read_with(&'static self, read: impl Fn() -> f64 + Send + Sync + 'static) {
        let mut readers = READERS.lock();
        let _earlier = readers
            .iter()
            .position(|own| std::ptr::eq(own.0, self))
            .map(|at| readers.swap_remove(at));
        readers.push((self, Arc::new(read)));
        drop(readers);
    }
}

/// The present value of every metric, those with callbacks too.
pub(crate) async fn scrape() -> Vec<Family> {
    let readers = READERS.lock().clone();
    let reading = async {
        let turn = READING.lock().await;
        let read_all = move || {
            for (cell, read) in readers {
                catch_unwind(AssertUnwindSafe(&*read))
                    .into_iter()
                    .for_each(|value| cell.set(value));
            }
            drop(turn);
        };
        // Not tokio's pool, since a runtime waits for that when it ends.
        if std::thread::Builder::new().name("weavelet-gauges".to_owned()).spawn(read_all).is_ok() {
            drop(READING.lock().await);
        }
    };
    if !READERS.lock().is_empty() {
        let _ = tokio::time::timeout(Duration::from_secs(1), reading).await;
    }
    super::snapshot()
}
