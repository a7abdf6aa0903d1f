//! OpenTelemetry's standard variables. No error quotes an endpoint or a header, which may be secret.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use crate::base::context::Origin;

#[derive(Clone, Copy)]
pub(super) enum Signal {
    Traces,
    Metrics,
    Logs,
}

impl Signal {
    pub(super) fn name(self) -> &'static str {
        ["traces", "metrics", "logs"][self as usize]
    }

    fn grpc_path(self) -> String {
        let service = ["trace.v1.Trace", "metrics.v1.Metrics", "logs.v1.Logs"][self as usize];
        format!("/opentelemetry.proto.collector.{service}Service/Export")
    }
}

pub(super) struct Destination {
    pub(super) uri: Uri,
    pub(super) grpc: bool,
    pub(super) headers: HeaderMap,
    pub(super) timeout: Duration,
    pub(super) interval: Duration,
}

impl Destination {
    /// `None` unless an endpoint is set, or the signal's exporter is `otlp`.
    pub(super) fn read(
        signal: Signal,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Option<Self>, String> {
        let set = |name: &str| {
            variable(name).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
        };
        let upper = signal.name().to_uppercase();
        let own = |key: &str| set(&format!("OTEL_EXPORTER_OTLP_{upper}_{key}"));
        let either = |key: &str| own(key).or_else(|| set(&format!("OTEL_EXPORTER_OTLP_{key}")));
        let is_asked = match set(&format!("OTEL_{upper}_EXPORTER")) {
            Some(exporters) => exporters.split(',').any(|exporter| exporter.trim() == "otlp"),
            None => either("ENDPOINT").is_some(),
        };
        if !is_asked
            || set("OTEL_SDK_DISABLED").is_some_and(|flag| flag.eq_ignore_ascii_case("true"))
        {
            return Ok(None);
        }

        let grpc = match either("PROTOCOL").as_deref() {
            Some("grpc") => true,
            Some("http/protobuf") | None => false,
            Some(other) => {
                return Err(format!("the protocol is {other:?}; set `grpc` or `http/protobuf`"));
            }
        };
        let base = either("ENDPOINT")
            .unwrap_or_else(|| format!("http://localhost:{}", if grpc { 4317 } else { 4318 }));
        let url = match own("ENDPOINT") {
            _ if grpc => format!("{}{}", base.trim_end_matches('/'), signal.grpc_path()),
            Some(whole) => whole,
            None => format!("{}/v1/{}", base.trim_end_matches('/'), signal.name()),
        };
        let uri = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let uri = uri.ok_or("the endpoint must be a URL that starts with http:// or https://")?;

        let mut headers = HeaderMap::new();
        for (name, value) in pairs(&either("HEADERS").unwrap_or_default()) {
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
            let (name, value) =
                header.ok_or("the headers must be written `name=value,name=value`")?;
            headers.append(name, value);
        }
        let millis = |text: Option<String>, default: u64| {
            Duration::from_millis(
                text.and_then(|text| text.parse().ok()).unwrap_or(default).clamp(10, 86_400_000),
            )
        };
        let interval = match signal {
            Signal::Traces => millis(set("OTEL_BSP_SCHEDULE_DELAY"), 1000),
            Signal::Metrics => millis(set("OTEL_METRIC_EXPORT_INTERVAL"), 60_000),
            Signal::Logs => millis(set("OTEL_BLRP_SCHEDULE_DELAY"), 1000),
        };
        Ok(Some(Self { uri, grpc, headers, timeout: millis(either("TIMEOUT"), 10_000), interval }))
    }
}

pub(super) fn resource(
    origin: &Origin,
    variable: impl Fn(&str) -> Option<String>,
) -> BTreeMap<String, String> {
    let host = crate::base::hostname();
    let own = [
        ("service.name", origin.node.clone()),
        ("service.namespace", origin.app.clone()),
        ("service.version", origin.deployment.clone()),
        ("service.instance.id", format!("{}@{host}:{}", origin.node, std::process::id())),
        ("host.name", host),
    ];
    let mut attributes = BTreeMap::from(own.map(|(key, value)| (key.to_owned(), value)));
    attributes.extend(pairs(&variable("OTEL_RESOURCE_ATTRIBUTES").unwrap_or_default()));
    attributes.extend(
        variable("OTEL_SERVICE_NAME")
            .filter(|name| !name.is_empty())
            .map(|name| ("service.name".to_owned(), name)),
    );
    attributes
}

/// `key=value,key=value`, with the values percent-encoded.
fn pairs(list: &str) -> Vec<(String, String)> {
    let decode = |text: &str| {
        percent_encoding::percent_decode_str(text.trim()).decode_utf8_lossy().into_owned()
    };
    list.split(',')
        .filter_map(|pair| pair.split_once('='))
        .map(|(key, value)| (decode(key), decode(value)))
        .collect()
}
