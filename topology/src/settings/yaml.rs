//! Settings in YAML.

use std::collections::HashMap;
use std::sync::Arc;

use figment::value::Value;
use granit_parser::{Event, Parser, ScalarStyle, StrInput};

use super::written::{Content, Written};
use crate::report::Problem;
use crate::source::{Located, Place, Source};

const MAX_DEPTH: usize = 80;
/// A few aliases can stand for very many values.
const MAX_VALUES: usize = 200_000;

struct Reader<'a> {
    source: &'a Arc<Source>,
    parser: Parser<'a, StrInput<'a>>,
    /// By id: what it stands for, and how many values that is.
    anchors: HashMap<usize, (Content, usize)>,
    values: usize,
}

/// The whole file. An empty one is [`Content::Unset`].
pub(super) fn parse(source: &Arc<Source>) -> Result<Written, Problem> {
    let parser = Parser::new_from_str(&source.text);
    let mut reader = Reader { source, parser, anchors: HashMap::new(), values: 0 };
    let key = source.place(0..0).holding(String::new());
    let mut root = None;
    loop {
        match reader.next()? {
            (Event::StreamEnd { .. }, place) => {
                return Ok(root.unwrap_or_else(|| Written::new(key, place, Content::Unset)));
            }
            (event, place) if event.is_node() => {
                let document = reader.value(key.clone(), event, place.clone(), 0)?;
                if !matches!(document.content, Content::Unset) && root.replace(document).is_some() {
                    return Err(place.error("a second document begins here", "merge the two"));
                }
            }
            _ => {}
        }
    }
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Place), Problem> {
        loop {
            return match self.parser.next_event() {
                Some(Ok((Event::Anchor { .. }, _))) => continue,
                Some(Ok((event, span))) => {
                    Ok((event, self.source.place(span.byte_range().unwrap_or(0..0))))
                }
                Some(Err(error)) => {
                    let at = error.marker().byte_offset().unwrap_or(0).min(self.source.text.len());
                    // The parser often stumbles only on the line after.
                    let line = self.source.place(at..at).line();
                    let mut lines =
                        self.source.text.lines().take(line).skip(line.saturating_sub(2));
                    let usual = "see that brackets and quotes are closed, that lines are indented with spaces, and that text with `: ` or `#` is in quotes";
                    let remedy = lines.find_map(crate::reader::pasted_remedy).unwrap_or(usual);
                    Err(self
                        .source
                        .place(at..at)
                        .error(format!("this cannot be read: {}", error.info()), remedy))
                }
                None => Err(self.source.place(0..0).error("the file ends too soon", "complete it")),
            };
        }
    }

    fn value(
        &mut self,
        key: Located<String>,
        event: Event<'a>,
        place: Place,
        depth: usize,
    ) -> Result<Written, Problem> {
        let before = self.values;
        let anchor = event.anchor_id();
        self.values += 1;
        if depth > MAX_DEPTH || self.values > MAX_VALUES {
            let remedy = format!("keep to {MAX_DEPTH} levels and {MAX_VALUES} values");
            return Err(place.error("the settings are too deep or too many", remedy));
        }
        let is_text = event.tag().map(|tag| tag.is_yaml_core_schema_tag("str"));
        let content = match event {
            _ if is_text == Some(false) => {
                return Err(place.error("settings take no tags but `!!str`", "remove it"));
            }
            Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. } if is_text.is_none() => {
                plain(&value)
            }
            Event::Scalar { value, .. } => Content::Scalar(value.into_owned().into()),
            Event::SequenceStart { .. } => {
                let mut items = Vec::new();
                while let (event, place) = self.next()?
                    && event.is_node()
                {
                    items.push(self.value(key.clone(), event, place, depth + 1)?);
                }
                Content::List(items)
            }
            Event::MappingStart { .. } => Content::Table(self.entries(depth + 1)?),
            event => {
                let known = event.alias_id().and_then(|id| self.anchors.get(&id));
                let (content, values) = known.ok_or_else(|| {
                    place.error(
                        "this alias has no anchor that ends before it",
                        "put text with `*` in quotes",
                    )
                })?;
                self.values += values;
                if depth + content.depth() > MAX_DEPTH {
                    return Err(place.error(
                        "the settings are too deep",
                        format!("keep to {MAX_DEPTH} levels"),
                    ));
                }
                content.clone()
            }
        };
        self.anchors.extend(anchor.map(|id| (id, (content.clone(), self.values - before))));
        Ok(Written::new(key, place, content))
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<Written>, Problem> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        let mut lines = HashMap::new();
        while let (event, place) = self.next()?
            && event.is_node()
        {
            let Event::Scalar { value: key, style, .. } = event else {
                return Err(place.error("a key must be text", "put it in quotes"));
            };
            let (event, at) = self.next()?;
            // A `#`, a missing space or an unset variable of a template would otherwise wipe a setting.
            let is_empty = matches!(&event, Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. }
                if matches!(&**value, "" | "~") && !at.begins_with(&['~']));
            if is_empty && depth > 1 {
                let remedy = "put a space after the colon, put text with `#` or `&` in quotes, or write `null`";
                return Err(place.error("this key has no value", remedy));
            } else if is_empty {
                continue;
            }
            let entry = self.value(place.holding(key.to_string()), event, at, depth)?;
            if let Some(line) = lines.insert(key.to_string(), place.line()) {
                return Err(place
                    .error(format!("this key stands on line {line} too"), "keep one of the two"));
            }
            let is_merger = key == "<<" && matches!(style, ScalarStyle::Plain { .. });
            match entry.content {
                _ if !is_merger => entries.push(entry),
                Content::List(tables) => merged = tables,
                _ => merged = vec![entry],
            }
        }
        // A key of the table itself wins over a merged one, and an earlier alias over a later one.
        let mut inherited = Vec::new();
        for table in merged {
            let Content::Table(more) = table.content else {
                let remedy = "write `<<: *name` or `<<: [*first, *second]`";
                return Err(table.place.error("only tables can be merged", remedy));
            };
            let is_new = |entry: &Written| lines.insert(entry.key.value.clone(), 0).is_none();
            inherited.extend(more.into_iter().filter(is_new));
        }
        inherited.extend(entries);
        Ok(inherited)
    }
}

/// Text without quotes, as YAML 1.2 reads it. A number that would not read back alike stays text.
fn plain(text: &str) -> Content {
    let digits = text.trim_start_matches(['-', '+']);
    let has_leading_zero =
        digits.starts_with('0') && digits[1..].starts_with(|c: char| c.is_ascii_digit());
    let is_number =
        !has_leading_zero && digits.starts_with(|c: char| c.is_ascii_digit() || c == '.');
    let number = || {
        let radix = |prefix, radix| i128::from_str_radix(text.strip_prefix(prefix)?, radix).ok();
        let whole = text.parse().ok().or(radix("0x", 16)).or(radix("0o", 8));
        whole.map(Value::from).or_else(|| text.parse::<f64>().ok().map(Value::from))
    };
    Content::Scalar(match text {
        "" | "~" | "null" | "Null" | "NULL" => return Content::Unset,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        _ => is_number.then(number).flatten().unwrap_or_else(|| text.into()),
    })
}
