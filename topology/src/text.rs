//! Text for a person to read.

use std::io::IsTerminal;

/// Whether what is written to `stream` may be coloured.
pub fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none()
}

/// `1 node`, `2 nodes`.
pub fn count(n: usize, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// Escapes control characters, so that foreign text can neither move the cursor nor start a line
/// of its own, and cuts it to a length that can be read.
pub fn printable(text: &str) -> String {
    const LONGEST: usize = 8192;
    let mut out = String::new();
    for c in text.chars().take(LONGEST) {
        if c.is_control() { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}
