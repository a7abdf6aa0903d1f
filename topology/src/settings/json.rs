//! Settings in JSON.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use figment::value::Value;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::written::{Content, Written};
use crate::report::Problem;
use crate::source::{Located, Place, Source};

/// The whole file. An empty one is [`Content::Unset`].
pub(super) fn parse(source: &Arc<Source>) -> Result<Written, Problem> {
    let text = source.text.trim();
    let start = source.place(0..0);
    let key = start.holding(String::new());
    if text.is_empty() {
        return Ok(Written::new(key, start, Content::Unset));
    }
    // This pass finds every mistake of syntax, and bounds the depth of the next.
    serde_json::from_str::<serde_json::Value>(&source.text)
        .map_err(|error| explain(source, &error))?;
    value(source, key, text)
}

fn explain(source: &Arc<Source>, error: &serde_json::Error) -> Problem {
    let lines = source.text.split_inclusive('\n');
    let line_start: usize = lines.take(error.line().saturating_sub(1)).map(str::len).sum();
    let at = source.text.floor_char_boundary(line_start + error.column().saturating_sub(1));
    let place = source.place(at..at);
    if place.begins_with(&['/', '#']) {
        return place.error("JSON has no comments", "remove it, or use YAML or TOML");
    }
    let whole = error.to_string();
    let position = format!(" at line {} column {}", error.line(), error.column());
    let pasted = source.text[line_start..].lines().next().and_then(crate::reader::pasted_remedy);
    let usual = "see that keys and texts are in double quotes, with `\\\\` for a backslash, and that commas stand only between items";
    place.error(
        format!("this is not valid JSON: {}", whole.trim_end_matches(&position)),
        pasted.unwrap_or(usual),
    )
}

/// Where `text`, which is a part of the source, stands in it.
fn place_of(source: &Arc<Source>, text: &str) -> Place {
    let start = text.as_ptr().addr() - source.text.as_ptr().addr();
    source.place(start..start + text.len())
}

fn value(source: &Arc<Source>, key: Located<String>, text: &str) -> Result<Written, Problem> {
    let place = place_of(source, text);
    let unreadable = |_| place.error("this cannot be read", "write it anew");
    let content = if text.starts_with('{') {
        let members = serde_json::Deserializer::from_str(text).deserialize_map(Members);
        let mut entries = Vec::new();
        let mut lines = HashMap::new();
        for (key, member) in members.map_err(unreadable)? {
            let name: String = serde_json::from_str(key.get()).map_err(unreadable)?;
            let key = place_of(source, key.get()).holding(name);
            if let Some(line) = lines.insert(key.value.clone(), key.place.line()) {
                return Err(key
                    .place
                    .error(format!("this key stands on line {line} too"), "keep one of the two"));
            }
            entries.push(value(source, key, member.get())?);
        }
        Content::Table(entries)
    } else if text.starts_with('[') {
        let items: Vec<&RawValue> = serde_json::from_str(text).map_err(unreadable)?;
        let items = items.iter().map(|item| value(source, key.clone(), item.get()));
        Content::List(items.collect::<Result<_, _>>()?)
    } else if text == "null" {
        Content::Unset
    } else if let Ok(whole) = text.parse::<i128>() {
        // serde_json would round one that has more than 64 bits.
        Content::Scalar(whole.into())
    } else if let Ok(number) = text.parse::<f64>() {
        Content::Scalar(number.into())
    } else {
        Content::Scalar(serde_json::from_str::<Value>(text).map_err(unreadable)?)
    };
    Ok(Written::new(key, place, content))
}

/// Lists an object's members as they were written, even those with equal keys.
struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(&'de RawValue, &'de RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| object.next_entry().transpose()).collect()
    }
}
