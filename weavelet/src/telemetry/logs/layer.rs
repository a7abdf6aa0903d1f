//! Turns `tracing`'s events into entries, and its spans into those of a trace.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::SystemTime;

use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber, span};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;
use weavelet_wire::operator::telemetry::{Level, LogEntry, SpanEvent, unix_micros};

use super::{Sink, output};
use crate::base::context::{Origin, Scope, TraceContext};
use crate::telemetry::trace::{OpenSpan, app_spans};

/// The most that is kept of a message, or of a field.
const MAX_TEXT: usize = 8 << 10;

/// A layer for a `tracing` subscriber. See [`layer`](super::layer()).
pub struct LogLayer {
    sink: Arc<Sink>,
    writes: bool,
}

impl LogLayer {
    pub(crate) fn new(sink: Arc<Sink>) -> Self {
        Self { sink, writes: true }
    }

    /// Leaves the writing of events to another layer.
    #[must_use]
    pub fn without_output(self) -> Self {
        Self { writes: false, ..self }
    }
}

impl fmt::Debug for LogLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LogLayer").finish_non_exhaustive()
    }
}

#[derive(Default)]
struct Fields(BTreeMap<String, String>);

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(
            field.name().to_owned(),
            value[..value.floor_char_boundary(MAX_TEXT)].to_owned(),
        );
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let mut text = String::new();
        // A `Debug` that fails has still written something.
        let _ = write!(text, "{value:?}");
        self.record_str(field, &text);
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> tracing_subscriber::Layer<S> for LogLayer {
    fn on_new_span(
        &self,
        attributes: &span::Attributes<'_>,
        id: &span::Id,
        context: Context<'_, S>,
    ) {
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        if let Some(span) = context.span(id) {
            let named = attributes.parent().and_then(|parent| traced(&context, parent));
            let origin = || self.sink.origin(span.metadata().module_path().unwrap_or_default());
            let open = app_spans::open(span.name(), named, origin);
            let mut extensions = span.extensions_mut();
            extensions.replace(fields);
            if let Some(open) = open {
                extensions.replace(open);
            }
        }
    }

    fn on_enter(&self, id: &span::Id, context: Context<'_, S>) {
        if let Some(own) = traced(&context, id) {
            app_spans::enter(id, own);
        }
    }

    fn on_exit(&self, id: &span::Id, context: Context<'_, S>) {
        if let Some(own) = traced(&context, id) {
            app_spans::exit(id, own);
        }
    }

    fn on_close(&self, id: span::Id, context: Context<'_, S>) {
        let Some(span) = context.span(&id) else { return };
        let mut extensions = span.extensions_mut();
        if let Some(mut open) = extensions.remove::<Box<OpenSpan>>() {
            let Fields(fields) = extensions.remove().unwrap_or_default();
            fields.iter().for_each(|(key, value)| open.set(key, value));
        }
    }

    fn on_record(&self, id: &span::Id, values: &span::Record<'_>, context: Context<'_, S>) {
        if let Some(span) = context.span(id)
            && let Some(fields) = span.extensions_mut().get_mut::<Fields>()
        {
            values.record(fields);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = Fields(Scope::with(|scope| {
            let carried = scope.baggage.metadata.log_fields();
            carried
                .map(|(name, value)| {
                    (name.to_owned(), value[..value.floor_char_boundary(MAX_TEXT)].to_owned())
                })
                .collect()
        }));
        for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            fields.0.extend(
                span.extensions()
                    .get::<Fields>()
                    .map(|fields| fields.0.clone())
                    .unwrap_or_default(),
            );
        }
        event.record(&mut fields);
        let Fields(mut attrs) = fields;

        // An event from the `log` crate carries its file, line and module as fields.
        let metadata = event.metadata();
        let mut place =
            |key: &str, given: Option<String>| attrs.remove(key).or(given).unwrap_or_default();
        let file = place("log.file", metadata.file().map(str::to_owned));
        let line = place("log.line", metadata.line().map(|line| line.to_string()));
        let module = place("log.module_path", metadata.module_path().map(str::to_owned));
        let target = place("log.target", Some(metadata.target().to_owned()));
        let origin = self.sink.origin(&module);
        let label = |part: fn(&Origin) -> &String| origin.map(part).cloned().unwrap_or_default();
        let trace = Scope::with(|scope| scope.baggage.trace);
        let entry = LogEntry {
            time: SystemTime::now(),
            level: level(*metadata.level()),
            app: label(|origin| &origin.app),
            deployment: label(|origin| &origin.deployment),
            node: label(|origin| &origin.node),
            component: label(|origin| &origin.component),
            source: format!("{file}:{line}"),
            msg: attrs.remove("message").unwrap_or_default(),
            trace_id: trace.map(|trace| trace.trace_hex()).unwrap_or_default(),
            span_id: trace
                .filter(|trace| trace.sampled)
                .map(|trace| format!("{:016x}", trace.span_id))
                .unwrap_or_default(),
            system: matches!(
                target.split("::").next(),
                Some("weavelet" | "weavelet_wire" | "pprof")
            ),
            attrs,
        };
        if let Some(span) =
            context.event_span(event).filter(|_| trace.is_some_and(|trace| trace.sampled))
            && let Some(open) = span.extensions_mut().get_mut::<Box<OpenSpan>>()
            && Some(open.context()) == trace
        {
            let is_own = |(key, _): &(String, String)| metadata.fields().field(key).is_some();
            let attrs = entry.attrs.clone().into_iter().filter(is_own).collect();
            let event =
                SpanEvent { micros: unix_micros(entry.time), name: entry.msg.clone(), attrs };
            open.add_event(event, entry.level == Level::Error);
        }
        if self.writes {
            output::write(entry.clone());
        }
        self.sink.push(entry);
    }
}

/// The context of a span that is part of a trace.
fn traced<S: Subscriber + for<'a> LookupSpan<'a>>(
    context: &Context<'_, S>,
    id: &span::Id,
) -> Option<TraceContext> {
    context.span(id)?.extensions().get::<Box<OpenSpan>>().map(|open| open.context())
}

fn level(level: tracing::Level) -> Level {
    match level {
        tracing::Level::TRACE => Level::Trace,
        tracing::Level::DEBUG => Level::Debug,
        tracing::Level::INFO => Level::Info,
        tracing::Level::WARN => Level::Warn,
        tracing::Level::ERROR => Level::Error,
    }
}
