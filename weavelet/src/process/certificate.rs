//! Tells the operator in good time that the node's certificate will expire.

use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::tls::{Tls, expiry_warning};

use crate::telemetry::metrics::Gauge;

static EXPIRES: Gauge = Gauge::new(
    "serviceweaver_certificate_expiry_timestamp_seconds",
    "When the node's certificate expires, in seconds since 1970.",
);

pub(super) async fn watch(tls: Arc<Tls>) {
    // The text names the days that are left, so it is logged once a day.
    let mut logged = None;
    loop {
        let expires = tls.expires().inspect(|&expires| EXPIRES.set(expires as f64));
        let warning = expires.and_then(expiry_warning);
        if let Some(warning) = warning.filter(|new| logged.as_ref() != Some(new)) {
            tracing::warn!("this node's certificate {}", logged.insert(warning));
        }
        tokio::time::sleep(Duration::from_secs(10)).await;
    }
}
