//! Conditions on log entries, in CEL.

use std::collections::HashMap;
use std::time::SystemTime;

use cel::common::ast::{Expr, LiteralValue};
use cel::{Context, ExecutionError, Program, Value};
use weavelet_wire::telemetry::{Level, LogEntry};
use weaver_topology::suggest;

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

const EXAMPLE: &str = r#"a query looks like this: node == "front" && time > now - duration("24h")"#;

pub(super) struct Query {
    program: Program,
    root: Context<'static, 'static>,
}

impl Query {
    /// Also tries the query on an empty entry, so that a mistake is an error and not a silence.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        if text.len() > 4096 {
            return Err("the query is longer than 4096 bytes".to_owned());
        }
        let program = Program::compile(text)
            .map_err(|errors| format!("the query is not valid CEL:\n{errors}\n{EXAMPLE}"))?;
        check_comparisons(&program.expression().expr)?;
        let query = Self { program, root: Context::default() };
        // `&&` hides an unknown name whenever its other side is false. Macros bring names of their own.
        let references = query.program.references();
        let is_known = |name: &str| {
            NAMES.contains(&name)
                || name.starts_with(['@', '_'])
                || text.contains(&format!("({name},"))
        };
        if let Some(name) = references.variables().into_iter().find(|name| !is_known(name)) {
            return Err(format!("an entry has no `{name}`; {}\n{EXAMPLE}", suggest(name, NAMES)));
        }
        let (app, deployment, node, component, source, msg, trace_id, span_id, attrs) =
            Default::default();
        let empty = LogEntry {
            time: SystemTime::now(),
            level: Level::Info,
            app,
            deployment,
            node,
            component,
            source,
            msg,
            trace_id,
            span_id,
            attrs,
            system: false,
        };
        match query.evaluate(&empty) {
            Ok(Value::Bool(_)) | Err(ExecutionError::NoSuchKey(_)) => Ok(query),
            Ok(_) => Err("the query must be true or false, like `level == \"error\"`".to_owned()),
            Err(error) => Err(format!("the query cannot be evaluated: {error}\n{EXAMPLE}")),
        }
    }

    /// An entry that lacks an attribute that the query reads does not match.
    pub(super) fn matches(&self, entry: &LogEntry) -> bool {
        matches!(self.evaluate(entry), Ok(Value::Bool(true)))
    }

    fn evaluate(&self, entry: &LogEntry) -> Result<Value, ExecutionError> {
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
        let mut context = self.root.new_inner_scope();
        NAMES
            .into_iter()
            .zip(values)
            .for_each(|(name, value)| context.add_variable_from_value(name, value));
        self.program.execute(&context)
    }
}

/// Refuses the comparisons that CEL allows, but that no entry could ever meet.
fn check_comparisons(expr: &Expr) -> Result<(), String> {
    const LEVELS: [&str; 5] = ["trace", "debug", "info", "warn", "error"];
    let is = |expr: &Expr, name: &str| matches!(expr, Expr::Ident(own) if own == name);
    let is_attribute = |expr: &Expr| match expr {
        Expr::Select(select) => is(&select.operand.expr, "attrs"),
        Expr::Call(call) => {
            call.func_name == "_[_]" && call.args.first().is_some_and(|map| is(&map.expr, "attrs"))
        }
        _ => false,
    };
    let Expr::Call(call) = expr else { return Ok(()) };
    if let [left, right] = &call.args[..]
        && let Expr::Literal(literal) = &right.expr
    {
        match literal {
            LiteralValue::String(text)
                if is(&left.expr, "level")
                    && ["_==_", "_!=_"].contains(&&*call.func_name)
                    && !LEVELS.contains(&&**text) =>
            {
                return Err(format!("there is no level `{}`; {}", &**text, suggest(text, LEVELS)));
            }
            LiteralValue::Int(_) | LiteralValue::Double(_) | LiteralValue::Boolean(_)
                if is_attribute(&left.expr) =>
            {
                return Err(r#"attributes are text: quote the value, or write int(attrs["name"])"#
                    .to_owned());
            }
            _ => {}
        }
    }
    call.args.iter().try_for_each(|arg| check_comparisons(&arg.expr))
}
