//! From the node's records to OTLP's messages.

use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value};
use opentelemetry_proto::tonic::logs::v1 as log;
use opentelemetry_proto::tonic::metrics::v1 as metric;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1 as trace;
use prost::Message;
use weavelet_wire::operator::telemetry::{
    Family, Kind, LogEntry, Series, Span, SpanKind, Value, unix_micros,
};

use super::temporality::Report;

fn text(text: String) -> Option<AnyValue> {
    Some(AnyValue { value: Some(any_value::Value::StringValue(text)) })
}

fn attributes(pairs: impl IntoIterator<Item = (String, String)>) -> Vec<KeyValue> {
    pairs
        .into_iter()
        .map(|(key, value)| KeyValue { key, value: text(value), ..Default::default() })
        .collect()
}

fn id(hex: &str) -> Vec<u8> {
    (0..hex.len() / 2)
        .filter_map(|i| u8::from_str_radix(hex.get(2 * i..2 * i + 2)?, 16).ok())
        .collect()
}

fn scope() -> Option<InstrumentationScope> {
    Some(InstrumentationScope {
        name: "weavelet".to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        ..Default::default()
    })
}

pub(super) fn resource(pairs: impl IntoIterator<Item = (String, String)>) -> Resource {
    Resource { attributes: attributes(pairs), ..Default::default() }
}

// `TracesData` and its like are, by the protocol's own word, the same on the wire as the requests.

pub(super) fn spans(resource: &Resource, spans: Vec<Span>) -> Vec<u8> {
    let spans = spans.into_iter().map(|span| trace::Span {
        trace_id: id(&span.trace_id),
        span_id: id(&span.span_id),
        parent_span_id: id(&span.parent_id),
        name: span.name,
        trace_state: span.state,
        kind: match span.kind {
            SpanKind::Internal => trace::span::SpanKind::Internal,
            SpanKind::Server => trace::span::SpanKind::Server,
            SpanKind::Client => trace::span::SpanKind::Client,
        }
        .into(),
        start_time_unix_nano: span.start_micros * 1000,
        end_time_unix_nano: (span.start_micros + span.duration_micros) * 1000,
        attributes: attributes(span.attrs),
        events: Vec::from_iter(span.events.into_iter().map(|event| trace::span::Event {
            time_unix_nano: event.micros * 1000,
            name: event.name,
            attributes: attributes(event.attrs),
            ..Default::default()
        })),
        status: span.failed.then(|| trace::Status {
            code: trace::status::StatusCode::Error.into(),
            message: String::new(),
        }),
        ..Default::default()
    });
    let scope_spans =
        vec![trace::ScopeSpans { scope: scope(), spans: spans.collect(), ..Default::default() }];
    let all = trace::ResourceSpans {
        resource: Some(resource.clone()),
        scope_spans,
        ..Default::default()
    };
    trace::TracesData { resource_spans: vec![all] }.encode_to_vec()
}

pub(super) fn logs(resource: &Resource, entries: Vec<LogEntry>) -> Vec<u8> {
    let records = entries.into_iter().map(|entry| {
        let place = [
            ("weaver.component".to_owned(), entry.component),
            ("weaver.source".to_owned(), entry.source),
        ];
        log::LogRecord {
            time_unix_nano: unix_micros(entry.time) * 1000,
            severity_number: 1 + 4 * entry.level as i32,
            severity_text: entry.level.as_str().to_uppercase(),
            body: text(entry.msg),
            attributes: attributes(entry.attrs.into_iter().chain(place)),
            trace_id: id(&entry.trace_id),
            span_id: id(&entry.span_id),
            ..Default::default()
        }
    });
    let scope_logs = vec![log::ScopeLogs {
        scope: scope(),
        log_records: records.collect(),
        ..Default::default()
    }];
    let all =
        log::ResourceLogs { resource: Some(resource.clone()), scope_logs, ..Default::default() };
    log::LogsData { resource_logs: vec![all] }.encode_to_vec()
}

pub(super) fn metrics(
    resource: &Resource,
    Report { families, period, is_delta }: Report,
) -> Vec<u8> {
    let times = period.map(|time| unix_micros(time) * 1000);
    let metrics = families.into_iter().map(|Family { name, help, kind, series }| metric::Metric {
        name,
        description: help,
        data: Some(data(kind, series, times, is_delta)),
        ..Default::default()
    });
    let scope_metrics = vec![metric::ScopeMetrics {
        scope: scope(),
        metrics: metrics.collect(),
        ..Default::default()
    }];
    let all = metric::ResourceMetrics {
        resource: Some(resource.clone()),
        scope_metrics,
        ..Default::default()
    };
    metric::MetricsData { resource_metrics: vec![all] }.encode_to_vec()
}

fn data(
    kind: Kind,
    series: Vec<Series>,
    [start_time_unix_nano, time_unix_nano]: [u64; 2],
    is_delta: bool,
) -> metric::metric::Data {
    use metric::metric::Data;
    let mut numbers = Vec::new();
    let mut histograms = Vec::new();
    for Series { labels, value } in series {
        let attributes = attributes(labels);
        match value {
            Value::Number(number) => numbers.push(metric::NumberDataPoint {
                value: Some(metric::number_data_point::Value::AsDouble(number)),
                attributes,
                start_time_unix_nano,
                time_unix_nano,
                ..Default::default()
            }),
            Value::Histogram { bounds, counts, sum } => {
                histograms.push(metric::HistogramDataPoint {
                    count: counts.iter().sum(),
                    sum: Some(sum),
                    bucket_counts: counts,
                    explicit_bounds: bounds,
                    attributes,
                    start_time_unix_nano,
                    time_unix_nano,
                    ..Default::default()
                })
            }
        }
    }
    let aggregation_temporality = match is_delta {
        true => metric::AggregationTemporality::Delta.into(),
        false => metric::AggregationTemporality::Cumulative.into(),
    };
    match kind {
        Kind::Counter => Data::Sum(metric::Sum {
            data_points: numbers,
            aggregation_temporality,
            is_monotonic: true,
        }),
        Kind::Gauge => Data::Gauge(metric::Gauge { data_points: numbers }),
        Kind::Histogram => {
            Data::Histogram(metric::Histogram { data_points: histograms, aggregation_temporality })
        }
    }
}
