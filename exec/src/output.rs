//! Results go to stdout, and everything else to stderr. Neither ever panics.

use std::io::Write;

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
