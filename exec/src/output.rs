//! Results go to stdout, and everything else to stderr. Neither ever panics.

use std::io::{IsTerminal, Write};

use unicode_width::UnicodeWidthStr;

/// Writes a line of the result.
macro_rules! say {
    ($($format:tt)*) => { $crate::output::write(&format!("{}\n", format_args!($($format)*))) };
}

/// Writes a line for the person at the terminal.
macro_rules! note {
    ($($format:tt)*) => { $crate::output::write_note(&format!("{}\n", format_args!($($format)*))) };
}

/// Ends the process if the result cannot be written: quietly if its reader, such as `head`, is done.
pub(crate) fn write(text: &str) {
    match std::io::stdout().write_all(text.as_bytes()) {
        Ok(()) => {}
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => std::process::exit(0),
        Err(error) => {
            note!("error: cannot write the result: {error}");
            std::process::exit(1);
        }
    }
}

pub(crate) fn write_note(text: &str) {
    let _ = std::io::stderr().write_all(text.as_bytes());
}

pub(crate) fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    say!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

pub(crate) fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none()
}

/// Rows in columns. A cell's text is made printable.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let rows: Vec<Vec<String>> = rows
        .iter()
        .map(|row| row.iter().map(|cell| weaver_topology::printable(cell)).collect())
        .collect();
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.width()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width + 2 - cell.width())));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

/// `1 node`, `2 nodes`.
pub(crate) fn count(n: usize, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// Writes a file in one step, so that no reader and no crash sees half of it.
pub(crate) fn write_file(
    path: &std::path::Path,
    contents: impl AsRef<[u8]>,
    mode: u32,
) -> anyhow::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    let write = || -> std::io::Result<()> {
        let path = std::path::absolute(path)?;
        let dir = path.parent().unwrap_or(&path);
        std::fs::create_dir_all(dir)?;
        let mut file = tempfile::Builder::new().prefix(".weaver-").tempfile_in(dir)?;
        file.write_all(contents.as_ref())?;
        file.as_file().set_permissions(std::fs::Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        Ok(())
    };
    write().map_err(|error| anyhow::anyhow!("cannot write {}: {error}", path.display()))
}

/// JSON as block YAML. Every string is quoted, so that no version of YAML takes `on` or `1e3` for
/// something else.
pub(crate) fn yaml(value: &serde_json::Value) -> String {
    use serde_json::Value;
    let scalar = |value: &Value| -> String {
        // YAML has more line ends and unprintable characters than JSON escapes.
        let escape = |c: char| {
            if c.is_control() || "\u{2028}\u{2029}\u{feff}".contains(c) {
                format!("\\u{:04x}", c as u32)
            } else {
                c.into()
            }
        };
        value.to_string().chars().map(escape).collect()
    };
    let indent = |text: String| text.lines().map(|line| format!("  {line}\n")).collect::<String>();
    match value {
        Value::Array(items) if !items.is_empty() => {
            items.iter().map(|item| format!("-{}", &indent(yaml(item))[1..])).collect()
        }
        Value::Object(fields) if !fields.is_empty() => {
            let field = |(key, value): (&String, &Value)| {
                let is_plain = key.len() > 3
                    && key.starts_with(char::is_alphabetic)
                    && key.chars().all(|c| c.is_ascii_alphanumeric() || "_./-".contains(c));
                let key = if is_plain || ["env", "cpu", "key"].contains(&key.as_str()) {
                    key.clone()
                } else {
                    scalar(&key.as_str().into())
                };
                match value.as_array().map(Vec::len).or(value.as_object().map(serde_json::Map::len))
                {
                    Some(1..) => format!("{key}:\n{}", indent(yaml(value))),
                    _ => format!("{key}: {}\n", scalar(value)),
                }
            };
            fields.iter().map(field).collect()
        }
        other => scalar(other) + "\n",
    }
}
