//! Unit files as text: filling in a template, and keeping foreign text from meaning anything.

use std::path::Path;

use anyhow::Result;

use crate::base::error::mistake;

/// A template of `systemd/`, being filled in.
pub(super) struct Template(Vec<String>);

impl Template {
    /// Lines that start with `##` are for those who install the file by hand.
    pub(super) fn new(text: &str) -> Self {
        Self(text.lines().filter(|line| !line.starts_with("##")).map(str::to_owned).collect())
    }

    /// Puts one line for each of `values` in the place of all lines of `key`, commented out or not.
    pub(super) fn set(&mut self, key: &str, values: impl IntoIterator<Item = String>) -> &mut Self {
        let prefix = format!("{key}=");
        let is_it = |line: &String| line.trim_start_matches('#').starts_with(&prefix);
        let place =
            self.0.iter().position(is_it).expect("the templates have every key that is set");
        self.0.retain(|line| !is_it(line));
        self.0.splice(place..place, values.into_iter().map(|value| format!("{prefix}{value}")));
        self
    }

    /// For a unit of which the template's comments are not true.
    pub(super) fn without_comments(&mut self) -> &mut Self {
        self.0.retain(|line| !line.starts_with("# "));
        self
    }

    pub(super) fn finish(&self) -> String {
        self.0.join("\n") + "\n"
    }
}

/// For a setting that takes the rest of its line as it is, but for specifiers.
pub(super) fn raw(text: &str) -> Result<String> {
    if text.contains(char::is_control) || text.ends_with(['\\', ' ']) {
        let remedy =
            "rename it, with no control character in it and no space or backslash at its end";
        return Err(mistake(format!("a unit file cannot hold {text:?}"), remedy));
    }
    Ok(text.replace('%', "%%"))
}

pub(super) fn utf8(path: &Path) -> Result<&str> {
    path.to_str().ok_or_else(|| mistake(format!("{} is not UTF-8", path.display()), "rename it"))
}

/// One word of a setting that is split into words.
pub(super) fn word(text: &str) -> Result<String> {
    let is_plain =
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-=".contains(c));
    raw(&if is_plain {
        text.to_owned()
    } else {
        format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
    })
}

pub(super) fn command_line(words: &[String]) -> Result<String> {
    // systemd refuses a program with these in its path, but not an argument.
    let launcher = words
        .first()
        .filter(|program| program.contains(['"', '\'', '\\']))
        .map(|_| Ok("/usr/bin/env".to_owned()));
    let quoted: Vec<String> =
        launcher.into_iter().chain(words.iter().map(|text| word(text))).collect::<Result<_>>()?;
    match quoted.split_first() {
        // A colon before the program turns off the expansion of variables.
        Some((program, rest)) if quoted.iter().any(|word| word.contains('$')) => {
            Ok(match program.strip_prefix('"') {
                Some(program) => format!("\":{program} {}", rest.join(" ")),
                None => format!(":{program} {}", rest.join(" ")),
            })
        }
        _ => Ok(quoted.join(" ")),
    }
}
