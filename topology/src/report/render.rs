//! Draws a report for a person, in the manner of rustc.

use std::fmt::{self, Display, Write as _};

use unicode_width::UnicodeWidthStr;

use super::{Problem, Report, Severity};
use crate::text::{count, has_colour, printable};

impl Report {
    /// Writes the report to stderr, in colour if that is a terminal.
    pub fn print(&self) {
        let stderr = std::io::stderr().lock();
        let colour = has_colour(&stderr);
        // With stderr gone there is nobody left to tell.
        let _ = crate::unix::write_whole(stderr, self.render(colour).as_bytes());
    }

    fn render(&self, colour: bool) -> String {
        let mut out: String = self.problems().iter().map(|problem| draw(problem, colour)).collect();
        let total = self.errors + self.warnings;
        if total > 1 {
            let _ =
                write!(out, "{}, {}", count(self.errors, "error"), count(self.warnings, "warning"));
            if total > self.problems.len() {
                let _ = write!(out, " (the first {} are shown)", self.problems.len());
            }
            out.push('\n');
        }
        out
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.render(false).trim_end())
    }
}

impl std::error::Error for Report {}

fn draw(problem: &Problem, colour: bool) -> String {
    let (label, code) = match problem.severity {
        Severity::Error => ("error", 31),
        Severity::Warning => ("warning", 33),
    };
    let paint =
        |text: &str| if colour { format!("\x1b[1;{code}m{text}\x1b[0m") } else { text.to_owned() };
    let mut out = format!("{}: {}\n", paint(label), printable(&problem.message));
    let mut gutter = " ".to_owned();
    if let Some(at) = &problem.excerpt {
        gutter = " ".repeat(at.line.to_string().len());
        let width = |range| at.text.get(range).map_or(0, UnicodeWidthStr::width);
        let indent = " ".repeat(width(0..at.mark.0));
        let mark = "^".repeat(width(at.mark.0..at.mark.1).max(1));
        let _ = writeln!(out, "{gutter}--> {}:{}:{}", printable(&at.file), at.line, at.column);
        let _ = writeln!(out, "{} | {}", at.line, at.text.trim_end());
        let _ = writeln!(out, "{gutter} | {indent}{}", paint(&mark));
    }
    let _ = writeln!(out, "{gutter} = help: {}\n", printable(&problem.help));
    out
}
