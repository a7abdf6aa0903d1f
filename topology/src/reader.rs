//! Walks parsed TOML, reporting what does not fit and going on.

use std::path::{Component, Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::quantity::parse_duration;
use crate::report::{Invalid, Report, suggest};
use crate::source::{Located, Place, Source};

/// Parses a whole file. After a syntax error its meaning is a guess, so only those are reported.
pub(crate) fn parse<'a>(source: &'a Arc<Source>, report: &mut Report) -> Option<Entry<'a>> {
    let (root, errors) = DeTable::parse_recoverable(&source.text);
    let mut last_line = 0;
    for error in &errors {
        let span = error.span().unwrap_or(0..0);
        let place = source.place(span.clone());
        if std::mem::replace(&mut last_line, place.line()) != place.line() && !report.is_full() {
            let line_start = source.text[..span.start].rfind('\n').map_or(0, |i| i + 1);
            let line = source.text[line_start..].lines().next().unwrap_or("");
            let message = format!("this is not valid TOML: {}", error.message());
            report.add(place.error(message, syntax_remedy(line, error.message())));
        }
    }
    let root = Spanned::new(0..0, DeValue::Table(root.into_inner()));
    errors.is_empty().then(|| Entry::new("the file".to_owned(), source.place(0..0), root))
}

/// For text with characters that only look like those of the syntax.
pub(crate) fn pasted_remedy(text: &str) -> Option<&'static str> {
    let is_odd_space =
        |c: char| (c.is_whitespace() && !c.is_ascii()) || "\u{200b}\u{feff}".contains(c);
    if text.contains(['“', '”', '‘', '’', '„']) {
        Some("replace the typographic quotes with straight ones")
    } else {
        text.contains(is_odd_space)
            .then_some("the line holds a no-break or invisible space; retype its spaces")
    }
}

fn syntax_remedy(line: &str, message: &str) -> &'static str {
    if message.contains("recurs") {
        "nest at most 80 levels deep"
    } else if message.contains("duplicate") {
        "keep one of the two"
    } else if let Some(remedy) = pasted_remedy(line) {
        remedy
    } else if line.contains('\\') {
        "a backslash starts an escape; use forward slashes, or 'single quotes'"
    } else {
        "write `key = \"text\"`, `key = [\"a\", \"b\"]` or `[table]`"
    }
}

/// A path that stays below the directory of its file, and so has a place in a release.
pub(crate) fn shipped_path(text: &str) -> Result<PathBuf, Invalid> {
    let steps: Vec<_> =
        Path::new(text).components().filter(|step| *step != Component::CurDir).collect();
    if steps.is_empty() || !steps.iter().all(|step| matches!(step, Component::Normal(_))) {
        let remedy = "name a file or a directory below that of weaver.toml";
        return Err(Invalid::new(format!("`{text}` has no place in a release"), remedy));
    }
    Ok(steps.into_iter().collect())
}

/// A key and its value.
pub(crate) struct Entry<'a> {
    pub(crate) key: Located<String>,
    pub(crate) place: Place,
    pub(crate) value: DeValue<'a>,
}

impl<'a> Entry<'a> {
    fn new(key: String, key_place: Place, value: Spanned<DeValue<'a>>) -> Self {
        let place = key_place.source.place(value.span());
        Self { key: key_place.holding(key), place, value: value.into_inner() }
    }

    fn mismatch<T>(&self, expected: &str, example: &str, report: &mut Report) -> Option<T> {
        let key = &self.key.value;
        let found = self.value.type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        let message = format!("`{key}` must be {expected}, but this is {article} {found}");
        report.add(self.place.error(message, format!("write it like {example}")));
        None
    }

    /// A string exactly as written.
    pub(crate) fn verbatim(&self, report: &mut Report) -> Option<Located<String>> {
        match &self.value {
            DeValue::String(text) => Some(self.place.holding(text.to_string())),
            DeValue::Integer(number) if number.radix() == 10 => {
                Some(self.place.holding(number.as_str().to_owned()))
            }
            _ => self.mismatch("text", "\"this\", in quotes", report),
        }
    }

    /// A string without stray spaces.
    pub(crate) fn text(&self, report: &mut Report) -> Option<Located<String>> {
        self.verbatim(report).map(|text| text.place.holding(text.trim().to_owned()))
    }

    pub(crate) fn parsed<T>(&self, report: &mut Report) -> Option<Located<T>>
    where
        T: FromStr<Err = Invalid>,
    {
        self.parsed_with(T::from_str, report)
    }

    pub(crate) fn parsed_with<T>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, Invalid>,
        report: &mut Report,
    ) -> Option<Located<T>> {
        match parse(&self.text(report)?) {
            Ok(value) => Some(self.place.holding(value)),
            Err(invalid) => {
                report.add(self.place.error(invalid.cause, invalid.remedy));
                None
            }
        }
    }

    pub(crate) fn duration(&self, report: &mut Report) -> Option<Duration> {
        self.parsed_with(parse_duration, report).map(|duration| duration.value)
    }

    /// A path, made absolute.
    pub(crate) fn path(&self, report: &mut Report) -> Option<Located<PathBuf>> {
        let parse = |text: &str| {
            if text.is_empty() || text.contains(char::is_control) {
                let cause = format!("`{}` is empty or holds a control character", self.key.value);
                return Err(Invalid::new(cause, "give a path, with forward slashes"));
            }
            Ok(self.place.source.dir.join(text).components().collect())
        };
        self.parsed_with(parse, report)
    }

    pub(crate) fn count(&self, most: u32, report: &mut Report) -> Option<Located<u32>> {
        if !matches!(self.value, DeValue::Integer(_) | DeValue::String(_)) {
            return self.mismatch("a whole number", "10", report);
        }
        let parse = |text: &str| {
            text.parse().ok().filter(|n| (1..=most).contains(n)).ok_or_else(|| {
                let cause = format!("`{}` cannot be {text}", self.key.value);
                Invalid::new(cause, format!("give a whole number from 1 to {most}"))
            })
        };
        self.parsed_with(parse, report)
    }

    /// A number from 0 to 100, whole or not.
    pub(crate) fn percent(&self, report: &mut Report) -> Option<f64> {
        let text = match &self.value {
            DeValue::Float(number) => number.as_str().to_owned(),
            DeValue::Integer(_) | DeValue::String(_) => self.text(report)?.value,
            _ => return self.mismatch("a number", "5", report),
        };
        let percent = text.parse().ok().filter(|percent| (0.0..=100.0).contains(percent));
        if percent.is_none() {
            let cause = format!("`{}` cannot be {text}", self.key.value);
            report.add(self.place.error(cause, "give a number from 0 to 100, with no `%`"));
        }
        percent
    }

    pub(crate) fn flag(&self, report: &mut Report) -> Option<bool> {
        self.value.as_bool().or_else(|| self.mismatch("true or false", "true, unquoted", report))
    }

    /// The items of a list. A lone value is a list of one.
    pub(crate) fn list(self) -> Vec<Self> {
        match self.value {
            DeValue::Array(items) => {
                let entry = |item| Self::new(self.key.value.clone(), self.key.place.clone(), item);
                items.into_iter().map(entry).collect()
            }
            _ => vec![self],
        }
    }

    pub(crate) fn table(self, report: &mut Report) -> Option<Table<'a>> {
        let DeValue::Table(table) = self.value else {
            return self.mismatch("a table", &format!("[{}]", self.key.value), report);
        };
        let entries = table.into_iter().map(|(key, value)| {
            Self::new(key.get_ref().to_string(), self.place.source.place(key.span()), value)
        });
        Some(Table { entries: entries.collect(), key: self.key, known: Vec::new() })
    }
}

/// A table whose keys are taken one by one, so that those left over are unknown.
pub(crate) struct Table<'a> {
    pub(crate) key: Located<String>,
    pub(crate) entries: Vec<Entry<'a>>,
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub(crate) fn take(&mut self, key: &'static str) -> Option<Entry<'a>> {
        self.known.push(key);
        let index = self.entries.iter().position(|entry| entry.key.value == key)?;
        Some(self.entries.remove(index))
    }

    pub(crate) fn take_list(&mut self, key: &'static str) -> Vec<Entry<'a>> {
        self.take(key).map(Entry::list).unwrap_or_default()
    }

    /// The entries of the table under `key`, whose keys are names that the user chose.
    pub(crate) fn take_map(&mut self, key: &'static str, report: &mut Report) -> Vec<Entry<'a>> {
        self.take(key).and_then(|entry| entry.table(report)).map(|t| t.entries).unwrap_or_default()
    }

    pub(crate) fn require(
        &mut self,
        key: &'static str,
        example: &str,
        report: &mut Report,
    ) -> Option<Entry<'a>> {
        let entry = self.take(key);
        if entry.is_none() {
            let message = format!("`{}` has no `{key}`", self.key.value);
            report.add(self.key.place.error(message, format!("add `{key} = {example}`")));
        }
        entry
    }

    pub(crate) fn finish(self, report: &mut Report) {
        for Entry { key, .. } in self.entries {
            if report.is_full() {
                break;
            }
            let message = format!("unknown key `{}`", key.value);
            report.add(key.place.error(message, suggest(&key, &self.known)));
        }
    }
}
