//! Makes a query mean what was typed. CEL orders levels as text, and takes most mistakes for "no match".

use cel::common::ast::{CallExpr, Expr, operators};
use cel::{Context, ExecutionError, IdedExpr, Program, Value};
use weavelet_wire::operator::telemetry::{Level, LogEntry};
use weaver_topology::suggest;

use super::fields::{EXAMPLE, evaluate};

const LEVELS: [Level; 5] = [Level::Trace, Level::Debug, Level::Info, Level::Warn, Level::Error];

/// Tries each part of a query on a sample, also those that `&&` and `||` would pass over.
pub(super) struct Inspector<'a> {
    root: &'a Context<'static, 'static>,
    sample: LogEntry,
}

impl<'a> Inspector<'a> {
    pub(super) fn new(root: &'a Context<'static, 'static>) -> Self {
        Self { root, sample: LogEntry::printed("1", "1", ["1"; 3]) }
    }

    /// Inspects a whole query.
    pub(super) fn condition(&mut self, query: &mut IdedExpr) -> Result<(), String> {
        self.inspect(query)?;
        match self.value(query) {
            Ok(Value::Bool(_)) | Err(_) => Ok(()),
            Ok(_) => Err("the query must be true or false, like `level == \"error\"`".to_owned()),
        }
    }

    fn value(&self, part: &IdedExpr) -> Result<Value, ExecutionError> {
        evaluate(self.root, part, &self.sample)
    }

    fn inspect(&mut self, part: &mut IdedExpr) -> Result<(), String> {
        children(&mut part.expr).into_iter().try_for_each(|child| self.inspect(child))?;
        if let Some(name) = self.attribute(&part.expr) {
            self.sample.attrs.insert(name, "1".to_owned());
        }
        let Expr::Call(call) = &part.expr else { return Ok(()) };
        if let Some(ranked) = self.comparison(call)? {
            *part = ranked;
            return Ok(());
        }
        if call.target.as_deref().is_some_and(is_level) && self.is_never_met(part) {
            return Err(format!(
                "no level meets `{}`; the levels are {}",
                call.func_name,
                LEVELS.map(Level::as_str).join(", ")
            ));
        }
        if let ("duration", [text]) = (call.func_name.as_str(), &call.args[..])
            && is_constant(text)
            && let Ok(Value::String(text)) = self.value(text)
            && !is_duration(&text)
        {
            return Err(format!(
                r#"`{text}` is no duration; write it in h, m and s, like "1h30m""#
            ));
        }
        match self.value(part) {
            Err(error) if is_mistake(&error, call) || is_constant(part) => {
                Err(format!("the query cannot be evaluated: {error}\n{EXAMPLE}"))
            }
            _ => Ok(()),
        }
    }

    /// The name in `attrs.name` or `attrs["name"]`.
    fn attribute(&self, expr: &Expr) -> Option<String> {
        let is_attrs = |map: &IdedExpr| matches!(&map.expr, Expr::Ident(name) if name == "attrs");
        match expr {
            Expr::Select(select) if is_attrs(&select.operand) => Some(select.field.clone()),
            Expr::Call(call)
                if call.func_name == operators::INDEX && is_attrs(call.args.first()?) =>
            {
                match self.value(call.args.get(1)?) {
                    Ok(Value::String(name)) => Some(name.to_string()),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    fn is_never_met(&self, part: &IdedExpr) -> bool {
        let is_false = |level| {
            let entry = LogEntry { level, ..self.sample.clone() };
            matches!(evaluate(self.root, part, &entry), Ok(Value::Bool(false)))
        };
        part.references().variables() == ["level"] && LEVELS.into_iter().all(is_false)
    }

    /// Refuses a comparison that no entry could meet. One that orders levels is returned as a list of them.
    fn comparison(&self, call: &CallExpr) -> Result<Option<IdedExpr>, String> {
        let [left, right] = &call.args[..] else { return Ok(None) };
        let holds: fn(&Level, &Level) -> bool = match (call.func_name.as_str(), &right.expr) {
            (operators::EQUALS | operators::NOT_EQUALS, _) => {
                return self.pair(left, right).map(|_| None);
            }
            (operators::IN, Expr::List(list)) => {
                return list
                    .elements
                    .iter()
                    .try_for_each(|item| self.pair(left, item).map(drop))
                    .map(|()| None);
            }
            (operators::LESS, _) => Level::lt,
            (operators::LESS_EQUALS, _) => Level::le,
            (operators::GREATER, _) => Level::gt,
            (operators::GREATER_EQUALS, _) => Level::ge,
            _ => return Ok(None),
        };
        let Some(bound) = self.pair(left, right)? else {
            if is_level(left) || is_level(right) {
                return Err(
                    r#"compare `level` with a level's name, like level >= "warn""#.to_owned()
                );
            }
            return Ok(None);
        };
        let meets = |level: &Level| {
            if is_level(left) { holds(level, &bound) } else { holds(&bound, level) }
        };
        let names: Vec<&str> = LEVELS.into_iter().filter(meets).map(Level::as_str).collect();
        let ranked = Program::compile(&format!("level in {names:?}"))
            .map_err(|errors| errors.to_string())?;
        Ok(Some(ranked.expression().clone()))
    }

    /// Checks that two parts can be compared. If one is `level` and the other names one, returns that.
    fn pair(&self, left: &IdedExpr, right: &IdedExpr) -> Result<Option<Level>, String> {
        let (Ok(first), Ok(second)) = (self.value(left), self.value(right)) else {
            return Ok(None);
        };
        let kinds = [kind(&first), kind(&second)];
        if kinds[0] != kinds[1] {
            let has_attribute =
                self.attribute(&left.expr).or(self.attribute(&right.expr)).is_some();
            return Err(if kinds.contains(&"a time") {
                r#"compare a time with one like timestamp("2026-01-31T12:00:00Z"), or now - duration("1h")"#.to_owned()
            } else if has_attribute {
                r#"attributes are text: quote the value, or write int(attrs["name"])"#.to_owned()
            } else {
                format!("the query compares {} with {}", kinds[0], kinds[1])
            });
        }
        let name = match (first, second) {
            (_, Value::String(name)) if is_level(left) && is_constant(right) => name,
            (Value::String(name), _) if is_level(right) && is_constant(left) => name,
            _ => return Ok(None),
        };
        let unknown =
            || format!("there is no level `{name}`; {}", suggest(&name, LEVELS.map(Level::as_str)));
        LEVELS.into_iter().find(|level| level.as_str() == *name).map(Some).ok_or_else(unknown)
    }
}

fn children(expr: &mut Expr) -> Vec<&mut IdedExpr> {
    match expr {
        Expr::Call(call) => call.target.as_deref_mut().into_iter().chain(&mut call.args).collect(),
        Expr::Comprehension(each) => vec![&mut each.iter_range, &mut each.loop_step],
        Expr::List(list) => list.elements.iter_mut().collect(),
        Expr::Select(select) => vec![&mut select.operand],
        _ => Vec::new(),
    }
}

fn is_level(part: &IdedExpr) -> bool {
    matches!(&part.expr, Expr::Ident(name) if name == "level")
}

fn is_constant(part: &IdedExpr) -> bool {
    part.references().variables().is_empty()
}

/// The library stops at what it does not know, and so takes `1month` for a minute.
fn is_duration(text: &str) -> bool {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut units = text.trim_start_matches('-').split(is_numeric);
    text == "0"
        || !text.ends_with(is_numeric)
            && units.all(|unit| ["", "h", "m", "s", "ms", "us", "µs", "ns"].contains(&unit))
}

/// Whether every entry would meet this error, and not only the sample.
fn is_mistake(error: &ExecutionError, call: &CallExpr) -> bool {
    match error {
        // Any other name is the variable of a macro, which has no value outside it.
        ExecutionError::UndeclaredReference(name) => **name == call.func_name,
        ExecutionError::FunctionError { function, .. } => function == "matches",
        ExecutionError::NoSuchKey(_)
        | ExecutionError::DivisionByZero(_)
        | ExecutionError::RemainderByZero(_)
        | ExecutionError::Overflow(..)
        | ExecutionError::IndexOutOfBounds(_) => false,
        _ => true,
    }
}

fn kind(value: &Value) -> &'static str {
    match value {
        Value::String(_) => "text",
        Value::Int(_) | Value::UInt(_) | Value::Float(_) => "a number",
        Value::Bool(_) => "true or false",
        Value::Timestamp(_) => "a time",
        Value::Duration(_) => "a duration",
        _ => "another kind of value",
    }
}

#[cfg(test)]
mod tests {
    use super::super::query::Query;
    use super::*;

    #[test]
    fn levels_are_in_the_order_of_their_gravity() {
        for (text, expected) in [
            ("level >= 'warn'", &["warn", "error"][..]),
            ("'info' > level && time > now - duration('1.5h30m')", &["trace", "debug"]),
            ("!(level <= 'warn') && msg != ''", &["error"]),
            ("['a'].exists(x, level > 'info' && x == msg)", &["warn", "error"]),
            ("level in ['info'] || int(msg) > 3 || timestamp(attrs.at) > now", &["info"]),
            ("level.startsWith('w') && !has(attrs.user) && !('user' in attrs)", &["warn"]),
        ] {
            let query = Query::parse(text).unwrap_or_else(|error| panic!("{text}: {error}"));
            let matches = |&level: &Level| {
                query.matches(&LogEntry { level, ..LogEntry::printed("a", "", [""; 3]) })
            };
            assert_eq!(
                Vec::from_iter(LEVELS.into_iter().filter(matches).map(Level::as_str)),
                expected,
                "{text}"
            );
        }
    }

    #[test]
    fn a_mistake_is_refused_wherever_it_stands() {
        for (mistake, cause) in [
            ("'warning' == level", "no level `warning`"),
            ("level >= 'WARN'", "did you mean `warn`"),
            ("level in ['warn', 'eror']", "did you mean `error`"),
            ("level > 3", "text with a number"),
            ("level > msg", "a level's name"),
            ("level.contains('ERR')", "no level meets"),
            ("time > '2026-01-01'", "compare a time"),
            ("time == '2026-01-01T00:00:00Z'", "compare a time"),
            ("time > timestamp('2026-13-01T00:00:00Z')", "cannot be evaluated"),
            ("time > now - duration('1month')", "is no duration"),
            ("time > now - duration('1h30')", "is no duration"),
            ("msg.matches('(')", "cannot be evaluated"),
            ("attrs.user.contians('a')", "contians"),
            ("500 == attrs['status']", "attributes are text"),
        ] {
            for place in
                ["_", "false && _", "true || !(_)", "attrs.a == 'b' && _", "['a'].exists(x, _)"]
            {
                let text = place.replace('_', mistake);
                let refusal = Query::parse(&text).err().unwrap_or_default();
                assert!(refusal.contains(cause), "{text}: {refusal}");
            }
        }
    }
}
