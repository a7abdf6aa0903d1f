//! Tells the operator in good time that a certificate will expire.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::https::{self, Certificate};
use weavelet_wire::tls::{self, Tls};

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
    // The text names the days that are left, so it is logged once a day.
    let mut logged = Vec::new();
    loop {
        let expires = own.as_ref().and_then(|own| own.expires()).inspect(|&at| NODE.set(at as f64));
        let of_node = expires
            .and_then(tls::expiry_warning)
            .map(|text| format!("this node's certificate {text}"));
        let of_listeners = listeners.iter().filter_map(|(name, certificate)| {
            let expires = certificate.expires()?;
            LISTENER.with(&Of { listener: name.clone() }).set(expires as f64);
            https::expiry_warning(name, expires)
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
