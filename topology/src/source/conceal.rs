//! Keeps secrets out of excerpts of `weaver.toml`.
//!
//! A secret can stand under a misspelt key or in a line that does not parse, so this works on
//! lines, not on parsed values, and hides whatever it does not know to be public.

use crate::own_tables::is_own_table;

/// For each line, whether it is a table header or one of Weaver's own harmless keys.
pub(super) fn public_lines(text: &str) -> Vec<bool> {
    const KEYS: [&str; 10] = [
        "binary",
        "env_file",
        "name",
        "colocate",
        "rollout",
        "implementations",
        "listeners",
        "address",
        "locations",
        "replicas",
    ];
    fn first_word(text: &str) -> &str {
        text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or("")
    }
    let mut in_own_table = false;
    let mut in_public_key = false;
    let mut in_long_string = false;
    let lines = text.split('\n').map(|line| {
        let line = line.trim();
        let was_in_long_string = in_long_string;
        in_long_string ^= (line.matches("\"\"\"").count() + line.matches("'''").count()) % 2 == 1;
        if was_in_long_string {
            return false;
        }
        if let Some(name) = line.strip_prefix('[').filter(|rest| !rest.contains([',', '='])) {
            let name = name.trim_start_matches('[');
            if !name.starts_with(['"', '\'']) || name.contains(['/', ':']) {
                (in_own_table, in_public_key) = (is_own_table(first_word(name)), false);
                return true;
            }
        }
        if line.contains('=') {
            in_public_key = in_own_table && KEYS.contains(&first_word(line));
        }
        in_public_key
    });
    lines.collect()
}

/// For each line of a topology, whether it is no part of a node's `env`, or of a table that holds a secret.
pub(super) fn lines_outside_env(text: &str) -> Vec<bool> {
    let is_key_char = |c: char| c.is_alphanumeric() || "_-. \t".contains(c);
    let names_env = |before: &str| {
        let key = before.trim_end().rsplit(|c: char| !c.is_alphanumeric() && c != '_').next();
        key.is_some_and(|key| ["env", "heartbeat", "postgres"].contains(&key))
    };
    let mut in_env = false;
    let mut in_secret_table = false;
    let lines = text.split('\n').map(|line| {
        if let Some(name) = line.trim_start().strip_prefix('[') {
            in_secret_table =
                ["alerts", "leases"].iter().any(|table| name.trim_start().starts_with(table));
        } else if in_secret_table {
            return false;
        }
        let has_key = line.split_once('=').is_some_and(|(key, _)| key.chars().all(is_key_char));
        if has_key || line.trim_start().starts_with('[') {
            in_env = line.split('=').rev().skip(1).any(names_env);
        }
        !in_env
    });
    lines.collect()
}

/// Replaces all of a line but its keys and punctuation with asterisks.
pub(super) fn hide_values(line: &mut [char]) {
    let is_key_char = |c: &char| c.is_alphanumeric() || matches!(c, '_' | '-' | '.');
    let mut quote = None;
    let mut key_may_start = true;
    let mut i = 0;
    while i < line.len() {
        let c = line[i];
        match (quote, c) {
            (Some('"'), '\\') if i + 1 < line.len() => {
                line[i..=i + 1].fill('*');
                i += 1;
            }
            (Some(open), _) if c == open => quote = None,
            (Some(_), _) => line[i] = '*',
            (None, '"' | '\'') => (quote, key_may_start) = (Some(c), false),
            (None, '{' | ',') => key_may_start = true,
            (None, ' ' | '\t' | '=' | '}' | '[' | ']') => {}
            (None, _) => {
                let word = line[i..].iter().take_while(|c| is_key_char(c)).count().max(1);
                let mut after = line[i + word..].iter().filter(|c| !c.is_whitespace());
                // The padding of base64 is an `=` too, but no value follows it.
                let is_key = after.next() == Some(&'=') && after.next().is_some_and(|&c| c != '=');
                if !(key_may_start && is_key) {
                    line[i..i + word].fill('*');
                }
                key_may_start = false;
                i += word - 1;
            }
        }
        i += 1;
    }
}

/// The same for YAML and JSON, where any line may lie within a long text. So only a key that is `marked`
/// stays, or the one right before the mark.
pub(super) fn hide_all_but_marked_key(line: &mut [char], marked: &std::ops::Range<usize>) {
    let end = marked.end.min(line.len());
    let before =
        line[..marked.start.min(end)].iter().rposition(|c| *c != ' ').filter(|&at| line[at] == ':');
    let is_key_char = |c: &char| c.is_alphanumeric() || "_-.\"".contains(*c);
    let key = match before {
        _ if marked.start >= end => 0..0,
        _ if line.get(end) == Some(&':') && line[marked.start..end].iter().all(is_key_char) => {
            marked.start..end
        }
        Some(colon) => {
            colon - line[..colon].iter().rev().take_while(|c| is_key_char(c)).count()..colon
        }
        None => 0..0,
    };
    for (index, c) in line.iter_mut().enumerate() {
        if !key.contains(&index) && !" \t{}[],:\"".contains(*c) {
            *c = '*';
        }
    }
}

/// Whether a comment has begun by the end of `line`.
pub(super) fn has_comment(line: &str) -> bool {
    let mut quote = None;
    let mut chars = line.chars();
    while let Some(c) = chars.next() {
        match (quote, c) {
            (None, '#') => return true,
            (None, '"' | '\'') => quote = Some(c),
            (Some('"'), '\\') => drop(chars.next()),
            (Some(open), _) if c == open => quote = None,
            _ => {}
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hidden(line: &str) -> String {
        let mut chars: Vec<char> = line.chars().collect();
        hide_values(&mut chars);
        chars.into_iter().collect()
    }

    #[test]
    fn keys_stay_and_values_go() {
        assert_eq!(hidden(r#"key = "a\"b""#), r#"key = "****""#);
        assert_eq!(hidden("db = { port = 1, pass = 'x=y' }"), "db = { port = *, pass = '***' }");
        assert_eq!(hidden("key = hunter2 # old"), "key = ******* * ***");
        assert_eq!(hidden("c2VjcmV0=="), "********==");
    }

    #[test]
    fn only_weavers_own_keys_are_public() {
        let text = "[serviceweaver]\nbinary = 'a'\nenv = [\n'K=v',\n]\n[Cart]\nname = 'x'";
        assert_eq!(public_lines(text), [true, true, false, false, false, true, false]);
    }
}
