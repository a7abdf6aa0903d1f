//! Tells the operator in good time that a certificate will expire.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::transport::https::Certificate;
use weavelet_wire::transport::lifetime::Lifetime;
use weavelet_wire::transport::tls::Tls;

use crate::telemetry::metrics::{Gauge, Labels};

static NODE: Gauge = Gauge::new(
    "serviceweaver_certificate_expiry_timestamp_seconds",
    "When the node's certificate expires, in seconds since 1970.",
);

#[derive(Labels)]
struct Of {
    listener: String,
}

static LISTENER: Gauge<Of> = Gauge::new(
    "serviceweaver_listener_certificate_expiry_timestamp_seconds",
    "When a listener's certificate expires, in seconds since 1970.",
);

pub(super) async fn watch(own: Option<Arc<Tls>>, listeners: BTreeMap<String, Arc<Certificate>>) {
    // The text names the days or hours that are left, so it is logged once in each.
    let mut logged = Vec::new();
    loop {
        let lifetime = own.as_ref().and_then(|tls| tls.lifetime());
        let of_node = lifetime
            .inspect(|lifetime| NODE.set(lifetime.ends as f64))
            .and_then(Lifetime::warning)
            .map(|text| format!("this node's certificate {text}"));
        let of_listeners = listeners.iter().filter_map(|(name, certificate)| {
            let lifetime = certificate.lifetime()?;
            LISTENER.with(&Of { listener: name.clone() }).set(lifetime.ends as f64);
            lifetime.listener_warning(name)
        });
        let warnings: Vec<String> = of_node.into_iter().chain(of_listeners).collect();
        warnings
            .iter()
            .filter(|new| !logged.contains(*new))
            .for_each(|new| tracing::warn!("{new}"));
        logged = warnings;
        tokio::time::sleep(Duration::from_secs(10)).await;
    }
}
