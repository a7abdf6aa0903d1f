//! The syntax of `env_file`, which is Docker Compose's. What Compose would drop or leave empty is refused.

use std::collections::HashMap;

/// Linux starts no program with a longer variable.
const MAX_VARIABLE: usize = 128 << 10;
/// The limit for all variables together.
const MAX_TOTAL: usize = 1 << 20;
/// How deeply `${A:-${B}}` may be nested.
const MAX_DEPTH: usize = 32;

const QUOTE_IT: &str = "put the value in 'single quotes', where `$` is only text";

/// What is wrong with a line. It never quotes a value.
#[derive(Debug)]
pub(super) struct Mistake {
    pub(super) line: usize,
    pub(super) cause: String,
    pub(super) remedy: &'static str,
}

#[derive(Debug, Default)]
pub(super) struct Parsed {
    pub(super) variables: Vec<(String, String)>,
    /// The first reference to a variable that is not set. Nothing stands in its place.
    pub(super) unset: Option<Mistake>,
}

/// `outer` gives the variables that override the file's, also where the file refers to them.
pub(super) fn parse(text: &str, outer: &dyn Fn(&str) -> Option<String>) -> Result<Parsed, Mistake> {
    let text = text.replace("\r\n", "\n");
    let mut reader = Reader { outer, earlier: HashMap::new(), line: 1, unset: None };
    let mut variables = Vec::new();
    let mut rest = text.as_str();
    let mut total = 0;
    while !rest.is_empty() {
        let (line, mut after) = rest.split_once('\n').unwrap_or((rest, ""));
        if line.trim_end().contains('\r') {
            return Err(reader.mistake("a line ends in CR alone", "save the file with LF or CRLF"));
        }
        if !line.trim().is_empty() && !line.trim_start().starts_with('#') {
            let name = reader.name(line)?;
            let start = line.find(['=', ':']).unwrap_or_default() + 1;
            let value;
            (value, after) = reader.value(&rest[start..])?;
            total += name.len() + value.len();
            if name.len() + value.len() + "=\0".len() > MAX_VARIABLE || total > MAX_TOTAL {
                return Err(reader.too_large());
            }
            reader.earlier.insert(name.to_owned(), value.clone());
            variables.push((name.to_owned(), value));
        }
        reader.line += rest[..rest.len() - after.len()].matches('\n').count();
        rest = after;
    }
    Ok(Parsed { variables, unset: reader.unset })
}

struct Reader<'a> {
    outer: &'a dyn Fn(&str) -> Option<String>,
    earlier: HashMap<String, String>,
    line: usize,
    unset: Option<Mistake>,
}

impl Reader<'_> {
    fn mistake(&self, cause: impl Into<String>, remedy: &'static str) -> Mistake {
        Mistake { line: self.line, cause: cause.into(), remedy }
    }

    fn too_large(&self) -> Mistake {
        let cause = "the limit of 128 KiB for a variable, or of 1 MiB for all, is passed";
        self.mistake(cause, "put a large value in a file of its own")
    }

    fn name<'t>(&self, line: &'t str) -> Result<&'t str, Mistake> {
        let Some((name, _)) = line.split_once(['=', ':']) else {
            let remedy = "write NAME=VALUE, and put a value of several lines in quotes";
            return Err(self.mistake("there is no `=`", remedy));
        };
        let name = match name.trim().split_once(char::is_whitespace) {
            Some(("export", name)) => name.trim(),
            _ => name.trim(),
        };
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || "_.-[]".contains(c)) {
            let remedy = "write NAME=VALUE, with letters, digits and `_` in the name";
            return Err(self.mistake("the line does not begin with a variable's name", remedy));
        }
        if self.earlier.contains_key(name) {
            return Err(
                self.mistake(format!("{name} is set a second time"), "remove one of the two")
            );
        }
        Ok(name)
    }

    /// The value that `text` begins with, and the lines after it.
    fn value<'t>(&mut self, text: &'t str) -> Result<(String, &'t str), Mistake> {
        let text = text.trim_start_matches(|c: char| c.is_whitespace() && c != '\n');
        let Some(quote) = text.chars().next().filter(|c| ['"', '\''].contains(c)) else {
            let (line, after) = text.split_once('\n').unwrap_or((text, ""));
            let value = line.split(" #").next().unwrap_or_default().trim_end();
            return Ok((self.expand(value, 0)?, after));
        };
        let remedy = "end the value with its quote, and write `\\` before a quote within it";
        let (inner, rest) = unquote(&text[1..], quote)
            .ok_or_else(|| self.mistake("a quote is never closed", remedy))?;
        let (tail, after) = rest.split_once('\n').unwrap_or((rest, ""));
        if !tail.trim().is_empty() && !tail.trim_start().starts_with('#') {
            return Err(self.mistake("the value goes on after its closing quote", remedy));
        }
        Ok((if quote == '"' { self.expand(&inner, 0)? } else { inner }, after))
    }

    /// Replaces the references in `text`.
    fn expand(&mut self, mut text: &str, depth: usize) -> Result<String, Mistake> {
        if depth > MAX_DEPTH {
            return Err(
                self.mistake(format!("references are nested more than {MAX_DEPTH} deep"), QUOTE_IT)
            );
        }
        let mut value = String::new();
        while let Some((before, rest)) = text.split_once('$') {
            value += before;
            let (name, after) = split_name(rest);
            if let Some(rest) = rest.strip_prefix('{') {
                let end = closing_brace(rest)
                    .ok_or_else(|| self.mistake("a `${` is never closed", QUOTE_IT))?;
                value += &self.braced(&rest[..end], depth)?;
                text = &rest[end + 1..];
            } else if name.is_empty() {
                value.push('$');
                text = rest.strip_prefix('$').unwrap_or(rest);
            } else {
                // What follows a bare `$` may well be the end of a password.
                value += &self.get(name).unwrap_or_else(|| self.note_unset("a `$`"));
                text = after;
            }
            if value.len() > MAX_VARIABLE {
                return Err(self.too_large());
            }
        }
        Ok(value + text)
    }

    /// What `${inner}` stands for.
    fn braced(&mut self, inner: &str, depth: usize) -> Result<String, Mistake> {
        let (name, rest) = split_name(inner);
        let operation = rest.strip_prefix(':').unwrap_or(rest);
        let is_known = rest.is_empty() || operation.starts_with(['-', '+', '?']);
        if name.is_empty() || !is_known {
            let cause = "a `${` is followed by neither `NAME}` nor a name with `:-`, `:+` or `:?`";
            return Err(self.mistake(cause, QUOTE_IT));
        }
        // After a colon, an empty variable counts as one that is not set.
        let value = self.get(name).filter(|value| !(value.is_empty() && rest.starts_with(':')));
        match (operation.split_at_checked(1), value) {
            (Some(("-", other)), None) | (Some(("+", other)), Some(_)) => {
                self.expand(other, depth + 1)
            }
            (Some(("+", _)), None) => Ok(String::new()),
            (_, Some(value)) => Ok(value),
            (_, None) => Ok(self.note_unset(&format!("${{{name}}}"))),
        }
    }

    fn get(&self, name: &str) -> Option<String> {
        (self.outer)(name).or_else(|| self.earlier.get(name).cloned())
    }

    fn note_unset(&mut self, reference: &str) -> String {
        let remedy = "set it on an earlier line or in `env`; if the `$` is only text, put the value in 'single quotes'";
        let mistake =
            self.mistake(format!("{reference} stands for a variable that is not set"), remedy);
        self.unset.get_or_insert(mistake);
        String::new()
    }
}

/// The text up to the closing `quote`, with its escapes replaced, and what follows. `\$` becomes `$$`.
fn unquote(mut text: &str, quote: char) -> Option<(String, &str)> {
    let mut inner = String::new();
    loop {
        let at = text.find([quote, '\\'])?;
        inner += &text[..at];
        if text[at..].starts_with(quote) {
            return Some((inner, &text[at + 1..]));
        }
        let escaped = text[at + 1..].chars().next()?;
        text = &text[at + 1 + escaped.len_utf8()..];
        let octal = text.get(..3).and_then(|digits| u8::from_str_radix(digits, 8).ok());
        match (escaped, octal) {
            _ if escaped == quote => inner.push(quote),
            _ if quote == '\'' => inner.extend(['\\', escaped]),
            ('$', _) => inner += "$$",
            ('0', Some(code @ 1..)) => {
                inner.push(code.into());
                text = &text[3..];
            }
            _ => match "abfnrtv\\".find(escaped) {
                Some(index) => inner.push(b"\x07\x08\x0c\n\r\t\x0b\\"[index].into()),
                None => inner.extend(['\\', escaped]),
            },
        }
    }
}

/// The name that `text` begins with, which may be empty, and the rest.
fn split_name(text: &str) -> (&str, &str) {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    text.split_at(if text.starts_with(|c: char| c.is_ascii_digit()) { 0 } else { end })
}

fn closing_brace(text: &str) -> Option<usize> {
    let mut open = 1;
    text.bytes().position(|byte| {
        open += i32::from(byte == b'{') - i32::from(byte == b'}');
        open == 0
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<String>, Mistake> {
        let parsed = parse(text, &|name| (name == "OUTER").then(|| "db2".to_owned()))?;
        parsed.unset.map_or(Ok(parsed.variables.into_iter().map(|(_, value)| value).collect()), Err)
    }

    #[test]
    fn a_value_arrives_as_it_was_written() {
        for (text, values) in [
            (r#"V=["a","b"]"#, &[r#"["a","b"]"#][..]),
            ("V=ab'cd'ef", &["ab'cd'ef"]),
            (r"V=C:\new", &[r"C:\new"]),
            ("A=O'Hara\nB=80\nC=D'Arcy", &["O'Hara", "80", "D'Arcy"]),
            ("DB=shop\nDB_HOST=db1\nV=pg://$DB_HOST/x", &["shop", "db1", "pg://db1/x"]),
            ("A=1\nB=\"$A\"\nC=${NOPE:-8080}\nD=hello world", &["1", "1", "8080", "hello world"]),
            ("OUTER=db1\nURL=pg://${OUTER}", &["db1", "pg://db2"]),
            ("A='pa$word'\nB=\"pa\\$word\"\nC=${A}!\r\n", &["pa$word", "pa$word", "pa$word!"]),
            ("A=\"1\r\n2\" # two\r\nexport B = a#b # c\r\n", &["1\n2", "a#b"]),
            ("A=\nB=${A-x}${A:-{y}}${A+z}${A:+$NOPE}", &["", "{y}z"]),
        ] {
            assert_eq!(read(text).unwrap(), values, "{text}");
        }
    }

    #[test]
    fn a_mistake_has_its_line_and_its_cause() {
        let doubling = (1..40).map(|n| format!("V{n}=$V{0}$V{0}\n", n - 1));
        for (text, line, cause) in [
            ("A='1\n2'\nB=pa$word1", 3, "a `$` stands for a variable that is not set"),
            ("A=\"${B}\"\nB=1", 1, "${B} stands for"),
            ("A=1\nA=2", 2, "A is set a second time"),
            ("# x y\nA=1\nx y", 3, "there is no `=`"),
            ("# a\rA=1\r", 1, "CR alone"),
            ("set A=1", 1, "a variable's name"),
            ("\nA='O'Hara'", 2, "after its closing quote"),
            ("A=\"1\nB=2", 1, "never closed"),
            ("A=${B:=1}", 1, "followed by neither"),
            (&format!("V0=x\n{}", String::from_iter(doubling)), 18, "128 KiB"),
            (&format!("A={}{}", "${B:-".repeat(99), "}".repeat(99)), 1, "nested"),
        ] {
            let mistake = read(text).unwrap_err();
            assert!(mistake.line == line && mistake.cause.contains(cause), "{mistake:?}");
        }
    }
}
