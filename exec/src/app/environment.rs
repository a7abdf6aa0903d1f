//! The variables of `env_file`.

use std::io::Read;

use weaver_topology::{Config, PrivateFile, Problem, Report, Topology, credential, printable};

const MAX_BYTES: u64 = 1 << 20;
const QUOTE_IT: &str = "put a value with spaces, quotes or `$` in 'single quotes'";

type Variables = Vec<(String, String)>;

/// `None` after an error.
pub(super) fn read(
    file: &PrivateFile,
    is_required: bool,
    report: &mut Report,
) -> Option<Variables> {
    let (path, mut bytes) = (&file.path, Vec::new());
    let opened = credential::open(path, &file.credential);
    let parsed = match opened.and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        Err(_) if !is_required => Ok(Vec::new()),
        Err(error) => Err((
            format!("cannot be read: {error}"),
            "put it there; on a machine that should lack it, `weaver check` takes --no-private-files",
        )),
        Ok(len) if len as u64 > MAX_BYTES => {
            Err(("is larger than 1 MiB".to_owned(), "name the right file"))
        }
        Ok(_) => match str::from_utf8(&bytes) {
            Ok(text) if !text.contains('\0') => parse(text.trim_start_matches('\u{feff}')),
            _ => Err(("is not text in UTF-8".to_owned(), "save it as UTF-8")),
        },
    };
    parsed
        .map_err(|(cause, remedy)| {
            report.add(path.place.error(format!("{} {cause}", path.display()), remedy))
        })
        .ok()
}

/// Those that a file with this text sets. One that cannot be read sets none.
pub(crate) fn variables_in(text: &str) -> Variables {
    parse(text.trim_start_matches('\u{feff}')).unwrap_or_default()
}

/// A secret in a variable that nothing would set for a unit. `needs` tells whether the node with an
/// index needs a credential.
pub(crate) fn unset_secret(
    config: &Config,
    topology: &Topology,
    needs: impl Fn(usize, &str) -> bool,
) -> Option<Problem> {
    let in_file = match &config.env_file {
        // A file that is not here may set any.
        Some(file) => read(file, true, &mut Report::default())?,
        None => Vec::new(),
    };
    let is_set = |name: &String| {
        let has_it = |variables: &[(String, String)]| variables.iter().any(|own| own.0 == *name);
        has_it(&in_file)
            || has_it(&config.env)
            || topology.nodes.iter().enumerate().all(|(index, node)| {
                has_it(&node.env) || !needs(index, &credential::for_variable(name))
            })
    };
    let name = config.secret_variables().into_iter().find(|name| !is_set(name))?;
    Some(Problem::error(
        format!(
            "a secret is read from the variable {}, which systemd would not set",
            printable(&name)
        ),
        "put the variable in the file that `env_file` names, or write the secret as `{ file = … }`",
    ))
}

/// An error never quotes a value.
fn parse(text: &str) -> Result<Variables, (String, &'static str)> {
    let mut variables = Variables::new();
    for entry in dotenvy::from_read_iter(text.as_bytes()) {
        let (name, value) = entry.map_err(|error| {
            let line = line_of(&error, text).map(|line| format!(" on line {line}"));
            (format!("has something other than NAME=VALUE{}", line.unwrap_or_default()), QUOTE_IT)
        })?;
        // Readers of such files disagree on which of the two counts.
        if variables.iter().any(|known| known.0 == name) {
            return Err((format!("sets {name} twice"), "remove one of them"));
        }
        variables.push((name, value));
    }
    match cut_short(text, &variables) {
        Some(name) => Err((
            format!(
                "has a `$` in the value of {name}, which stands for a variable that is not set"
            ),
            QUOTE_IT,
        )),
        None => Ok(variables),
    }
}

fn line_of(error: &dotenvy::Error, text: &str) -> Option<usize> {
    let dotenvy::Error::LineParse(part, _) = error else { return None };
    let part = part.trim().lines().next()?;
    let is_it = |line: &str| !line.trim_start().starts_with('#') && line.trim_end().ends_with(part);
    text.lines().position(is_it).map(|index| index + 1)
}

/// The first variable that refers to one that is not set. dotenvy puts nothing in its place, and so would
/// make `pa` of the password `pa$word`.
fn cut_short(text: &str, variables: &Variables) -> Option<String> {
    // Read with NUL for each `$` that is not escaped, the values show what was replaced.
    let marked = text.replace('$', "\0").replace("\\\0", "\\$");
    let as_written = dotenvy::from_read_iter(marked.as_bytes()).flatten();
    for (index, ((_, written), (name, value))) in as_written.zip(variables).enumerate() {
        let is_set = |rest: &str| {
            let other = match rest.strip_prefix('{') {
                Some(braced) => braced.split('}').next(),
                None => rest.split(|c: char| !c.is_alphanumeric()).next(),
            };
            other.is_some_and(|other| {
                variables[..index].iter().any(|own| own.0 == other)
                    || std::env::var_os(other).is_some()
            })
        };
        if written.replace('\0', "$") != *value && !written.split('\0').skip(1).all(is_set) {
            return Some(name.clone());
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn a_value_arrives_whole_or_is_refused() {
        let good = parse("A='pa$word'\nB=\"pa\\$word\"\nC=${A}!\r\n").unwrap();
        assert_eq!(
            Vec::from_iter(good.iter().map(|own| &own.1)),
            ["pa$word", "pa$word", "pa$word!"]
        );
        for (bad, cause) in [
            ("A=1\nB=pa$word1", "in the value of B"),
            ("A=\"${B}\"\nB=1", "in the value of A"),
            ("A=1\nA=2", "sets A twice"),
            ("# x y\nA=1\nx y", "on line 3"),
        ] {
            assert!(parse(bad).unwrap_err().0.contains(cause), "{:?}", parse(bad));
        }
    }
}
