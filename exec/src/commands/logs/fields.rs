//! The fields of a log entry, as a query sees them.

use std::collections::HashMap;
use std::time::SystemTime;

use cel::{Context, ExecutionError, IdedExpr, Value};
use weavelet_wire::operator::telemetry::LogEntry;

pub(super) const NAMES: [&str; 12] = [
    "app",
    "deployment",
    "node",
    "component",
    "level",
    "source",
    "msg",
    "time",
    "trace_id",
    "span_id",
    "attrs",
    "now",
];

pub(super) const EXAMPLE: &str =
    r#"a query looks like this: node == "front" && time > now - duration("24h")"#;

pub(super) fn evaluate(
    root: &Context<'static, 'static>,
    expression: &IdedExpr,
    entry: &LogEntry,
) -> Result<Value, ExecutionError> {
    let text = |text: &str| Value::from(text.to_owned());
    let time = |time: SystemTime| {
        Value::Timestamp(chrono::DateTime::<chrono::Utc>::from(time).fixed_offset())
    };
    let attrs: HashMap<String, Value> =
        entry.attrs.iter().map(|(key, value)| (key.clone(), text(value))).collect();
    let texts = [
        &entry.app,
        &entry.deployment,
        &entry.node,
        &entry.component,
        entry.level.as_str(),
        &entry.source,
        &entry.msg,
    ];
    let values = texts.into_iter().map(text).chain([
        time(entry.time),
        text(&entry.trace_id),
        text(&entry.span_id),
        attrs.into(),
        time(SystemTime::now()),
    ]);
    let mut context = root.new_inner_scope();
    NAMES
        .into_iter()
        .zip(values)
        .for_each(|(name, value)| context.add_variable_from_value(name, value));
    context.resolve(expression)
}
