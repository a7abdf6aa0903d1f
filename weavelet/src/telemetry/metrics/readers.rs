//! Gauges that are read from the app's callbacks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use weavelet_wire::operator::telemetry::Family;

use super::GaugeCell;

struct Reader {
    cell: &'static GaugeCell,
    /// Locked while it runs, so that one that hangs is passed over.
    read: Mutex<Box<dyn Fn() -> f64 + Send>>,
}

static READERS: Mutex<Vec<Arc<Reader>>> = Mutex::new(Vec::new());

impl GaugeCell {
    /// Has `read` give the value whenever metrics are scraped or exported, in place of any earlier callback.
    ///
    /// Callbacks run on a thread of their own. If one panics or hangs, its gauge keeps the last value. A scrape
    /// waits up to a second for all of them together.
    ///
    /// ```
    /// # use std::sync::{Arc, Mutex};
    /// # let jobs = Arc::new(Mutex::new(Vec::<u8>::new()));
    /// static WAITING: weavelet::metrics::Gauge = weavelet::metrics::Gauge::new("jobs_waiting", "Jobs in the queue.");
    ///
    /// WAITING.read_with(move || jobs.lock().unwrap().len() as f64);
    /// ```
    pub fn read_with(&'static self, read: impl Fn() -> f64 + Send + 'static) {
        let mut readers = READERS.lock();
        let _earlier = readers
            .iter()
            .position(|reader| std::ptr::eq(reader.cell, self))
            .map(|at| readers.swap_remove(at));
        readers.push(Arc::new(Reader { cell: self, read: Mutex::new(Box::new(read)) }));
        drop(readers);
    }
}

/// The present value of every metric, those with callbacks too.
pub(crate) async fn scrape() -> Vec<Family> {
    let readers = READERS.lock().clone();
    if readers.is_empty() {
        return super::snapshot();
    }
    let (reading, have_been_read) = tokio::sync::oneshot::channel::<()>();
    let read_all = move || {
        for (cell, read) in
            readers.iter().filter_map(|reader| Some((reader.cell, reader.read.try_lock()?)))
        {
            catch_unwind(AssertUnwindSafe(&**read)).into_iter().for_each(|value| cell.set(value));
        }
        drop(reading);
    };
    // Not tokio's pool, since a runtime waits for that when it ends. With no thread, the old values stand.
    let _ = std::thread::Builder::new().name("weavelet-gauges".to_owned()).spawn(read_all);
    if tokio::time::timeout(Duration::from_secs(1), have_been_read).await.is_err() {
        crate::telemetry::logs::warn_once(
            "the callback of a gauge has taken over a second".to_owned(),
            None,
        );
    }
    super::snapshot()
}
