//! Compares what `Debug` shows of two values. It names the variants of an untagged enum, which serde
//! does not. The order of the words never counts, since two equal maps need not have the same.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::outline::outline_with;

/// For each struct that a value writes, its fields.
type Written = BTreeMap<&'static str, BTreeSet<String>>;

/// Words, whole quoted texts, and single marks.
fn tokens(mut text: &str) -> Vec<&str> {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let len = match first {
            '"' | '\'' => {
                let mut is_escaped = false;
                let mut is_end = |c: char| {
                    let was_escaped = is_escaped;
                    is_escaped = c == '\\' && !was_escaped;
                    c == first && !was_escaped
                };
                text[1..].find(&mut is_end).map_or(1, |end| end + 2)
            }
            _ if is_in_word(first) => text.find(|c| !is_in_word(c)).unwrap_or(text.len()),
            _ => first.len_utf8(),
        };
        let (token, rest) = text.split_at(len);
        tokens.extend((!first.is_whitespace()).then_some(token));
        text = rest;
    }
    tokens
}

pub(super) fn are_alike(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(|text| {
        let mut tokens = tokens(text);
        tokens.sort_unstable();
        tokens
    });
    one == other
}

/// Whether `read` shows the name of a variant or a type more often than `sent` does, which is how `value`
/// looks. Leaving something out only loses names, or gains a `None` or a skipped field's default.
pub(super) fn has_new_name<T: Serialize + ?Sized>(value: &T, sent: &str, read: &str) -> bool {
    if sent == read {
        return false;
    }
    let written = RefCell::new(Written::new());
    let note = |owner, field: Option<&'static str>| {
        written.borrow_mut().entry(owner).or_default().extend(field.map(plain))
    };
    // The value has been written once already.
    let _ = outline_with(value, &note);
    let mut gains = BTreeMap::<&str, isize>::new();
    for (text, gain) in [(sent, -1), (read, 1)] {
        for name in names(text, &written.borrow()) {
            *gains.entry(name).or_default() += gain;
        }
    }
    gains.into_iter().any(|(name, gain)| gain > 0 && !["None", "Some", "NaN"].contains(&name))
}

/// A field's name, whichever case `rename_all` has given it.
fn plain(field: &str) -> String {
    field.replace(['_', '-'], "").to_lowercase()
}

/// What stands between two brackets.
#[derive(Default)]
struct Group<'a> {
    /// The word before the opening one.
    owner: &'a str,
    /// Each field, with the names within it. What is no field's has an empty one.
    fields: Vec<(&'a str, Vec<&'a str>)>,
}

impl<'a> Group<'a> {
    fn add(&mut self, names: impl IntoIterator<Item = &'a str>) {
        match self.fields.last_mut() {
            Some((_, known)) => known.extend(names),
            None => self.fields.push(("", names.into_iter().collect())),
        }
    }

    /// A field is taken to be skipped if its struct writes fewer than it shows, and none of this name.
    fn names(self, written: &Written) -> impl Iterator<Item = &'a str> {
        let kept = written.get(self.owner).filter(|kept| kept.len() < self.fields.len());
        let is_written = move |field: &str| kept.is_none_or(|kept| kept.contains(&plain(field)));
        self.fields
            .into_iter()
            .filter(move |(field, _)| is_written(field))
            .flat_map(|(_, names)| names)
    }
}

/// The words of `text` that begin with a capital, but not those within a field that is skipped.
fn names<'a>(text: &'a str, written: &Written) -> Vec<&'a str> {
    let tokens = tokens(text);
    let mut outer = Vec::new();
    let mut group = Group::default();
    for (index, &token) in tokens.iter().enumerate() {
        let before = index.checked_sub(1).map_or("", |index| tokens[index]);
        match token {
            "{" | "(" | "[" => outer
                .push(std::mem::replace(&mut group, Group { owner: before, fields: Vec::new() })),
            "}" | ")" | "]" if !outer.is_empty() => {
                let inner = std::mem::replace(&mut group, outer.pop().unwrap_or_default());
                group.add(inner.names(written));
            }
            ":" if before.starts_with(char::is_lowercase) => {
                group.fields.push((before, Vec::new()))
            }
            _ if token.starts_with(char::is_uppercase) => group.add([token]),
            _ => {}
        }
    }
    // A hand-written `Debug` may leave brackets open.
    outer.into_iter().chain([group]).flat_map(|group| group.names(written)).collect()
}
