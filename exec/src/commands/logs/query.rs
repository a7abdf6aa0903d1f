//! Conditions on log entries, in CEL.

use std::collections::HashMap;
use std::time::SystemTime;

use cel::{Context, ExecutionError, IdedExpr, Program, Value};
use weavelet_wire::telemetry::LogEntry;
use weaver_topology::suggest;

use super::meaning::Inspector;

const NAMES: [&str; 12] = [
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

pub(super) struct Query {
    expression: IdedExpr,
    root: Context<'static, 'static>,
}

impl Query {
    /// Also tries each part of the query, so that a mistake is an error and not a silence.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        if text.len() > 4096 {
            return Err("the query is longer than 4096 bytes".to_owned());
        }
        let program = Program::compile(text)
            .map_err(|errors| format!("the query is not valid CEL:\n{errors}\n{EXAMPLE}"))?;
        // `&&` hides an unknown name whenever its other side is false. Macros bring names of their own.
        let references = program.references();
        let is_known = |name: &str| {
            NAMES.contains(&name)
                || name.starts_with(['@', '_'])
                || text.contains(&format!("({name},"))
        };
        if let Some(name) = references.variables().into_iter().find(|name| !is_known(name)) {
            return Err(format!("an entry has no `{name}`; {}\n{EXAMPLE}", suggest(name, NAMES)));
        }
        let (mut expression, root) = (program.expression().clone(), Context::default());
        Inspector::new(&root).condition(&mut expression)?;
        Ok(Self { expression, root })
    }

    /// An entry that lacks an attribute that the query reads does not match.
    pub(super) fn matches(&self, entry: &LogEntry) -> bool {
        matches!(evaluate(&self.root, &self.expression, entry), Ok(Value::Bool(true)))
    }
}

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
