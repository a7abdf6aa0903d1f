//! OpenTelemetry's standard variables. No error quotes an endpoint or a header, which may be secret.

use std::collections::BTreeMap;
use std::path::PathBuf;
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
    pub(super) gzip: bool,
    /// The authorities to trust, in the place of the system's.
    pub(super) authorities: Option<PathBuf>,
    /// A certificate and its key, to show to the collector.
    pub(super) identity: Option<(PathBuf, PathBuf)>,
    pub(super) timeout: Duration,
    pub(super) interval: Duration,
    pub(super) is_delta: bool,
}

const LONGEST: Duration = Duration::from_secs(86_400);

/// Whether this variable is meant for the exporter, and has no effect on it.
pub(super) fn is_unknown(variable: &str) -> bool {
    let known = "ENDPOINT PROTOCOL HEADERS TIMEOUT COMPRESSION INSECURE CERTIFICATE CLIENT_CERTIFICATE \
        CLIENT_KEY TEMPORALITY_PREFERENCE";
    variable.strip_prefix("OTEL_EXPORTER_OTLP_").is_some_and(|rest| {
        let key =
            ["TRACES_", "METRICS_", "LOGS_"].iter().find_map(|signal| rest.strip_prefix(signal));
        known.split(' ').all(|known| known != key.unwrap_or(rest))
    })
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
        let is_insecure = either("INSECURE").is_some_and(|flag| flag.eq_ignore_ascii_case("true"));
        let base = match grpc && !base.contains("://") {
            true => format!("{}://{base}", if is_insecure { "http" } else { "https" }),
            false => base,
        };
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
            let parsed = text.as_ref().map_or(Ok(default), |text| text.parse());
            let millis = parsed.unwrap_or_else(|_| {
                tracing::warn!(
                    "{:?} is not a number of milliseconds; using {default}",
                    text.unwrap_or_default()
                );
                default
            });
            Duration::from_millis(millis).min(LONGEST)
        };
        let interval = match signal {
            Signal::Traces => millis(set("OTEL_BSP_SCHEDULE_DELAY"), 1000),
            Signal::Metrics => millis(set("OTEL_METRIC_EXPORT_INTERVAL"), 60_000),
            Signal::Logs => millis(set("OTEL_BLRP_SCHEDULE_DELAY"), 1000),
        };
        let timeout = millis(either("TIMEOUT"), 10_000);
        // The standard has a value that is not known ignored, with a warning.
        let is_one_of = |key: &str, default: &str, others: &[&str]| {
            let Some(value) = either(key).map(|value| value.to_lowercase()) else { return false };
            if value != default && !others.contains(&&*value) {
                tracing::warn!(
                    "the {key} for {} cannot be {value:?}; using `{default}`",
                    signal.name()
                );
            }
            others.contains(&&*value)
        };
        let identity = match (either("CLIENT_CERTIFICATE"), either("CLIENT_KEY")) {
            (Some(cert), Some(key)) => Some((cert.into(), key.into())),
            (None, None) => None,
            _ => return Err("set both CLIENT_CERTIFICATE and CLIENT_KEY, or neither".to_owned()),
        };
        Ok(Some(Self {
            uri,
            grpc,
            headers,
            gzip: is_one_of("COMPRESSION", "none", &["gzip"]),
            authorities: either("CERTIFICATE").map(PathBuf::from),
            identity,
            timeout: if timeout.is_zero() { LONGEST } else { timeout },
            interval: interval.max(Duration::from_millis(10)),
            is_delta: is_one_of("TEMPORALITY_PREFERENCE", "cumulative", &["delta", "lowmemory"]),
        }))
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
