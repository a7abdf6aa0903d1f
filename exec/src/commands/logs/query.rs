//! Conditions on log entries, in CEL.

use cel::{Context, IdedExpr, Program, Value};
use weavelet_wire::operator::telemetry::LogEntry;
use weaver_topology::suggest;

use super::fields::{EXAMPLE, NAMES, evaluate};
use super::meaning::Inspector;

pub(crate) struct Query {
    expression: IdedExpr,
    root: Context<'static, 'static>,
}

impl Query {
    /// Also tries each part of the query, so that a mistake is an error and not a silence.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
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
        let mut expression = program.expression().clone();
        let root = Context::default();
        Inspector::new(&root).condition(&mut expression)?;
        Ok(Self { expression, root })
    }

    /// An entry that lacks an attribute that the query reads does not match.
    pub(crate) fn matches(&self, entry: &LogEntry) -> bool {
        matches!(evaluate(&self.root, &self.expression, entry), Ok(Value::Bool(true)))
    }
}
