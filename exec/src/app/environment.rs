//! The variables of `env_file`.

use std::io::Read;

use weaver_topology::{PrivateFile, Report, credential};

const MAX_BYTES: u64 = 1 << 20;

/// `None` after an error.
pub(super) fn read(
    file: &PrivateFile,
    is_required: bool,
    report: &mut Report,
) -> Option<Vec<(String, String)>> {
    let (path, mut text) = (&file.path, String::new());
    let opened = credential::open(path, &file.credential);
    if let Err(error) = opened.and_then(|file| file.take(MAX_BYTES + 1).read_to_string(&mut text)) {
        if is_required {
            report.add(
                path.place
                    .error(format!("cannot read {}: {error}", path.display()), "put it there"),
            );
        }
        return (!is_required).then(Vec::new);
    }
    if text.len() as u64 > MAX_BYTES {
        report.add(
            path.place
                .error(format!("{} is larger than 1 MiB", path.display()), "name the right file"),
        );
        return None;
    }
    let (text, mut variables) = (text.trim_start_matches('\u{feff}'), Vec::new());
    for entry in dotenvy::from_read_iter(text.as_bytes()) {
        // The parser's error quotes the line, which may hold a secret.
        let fault = match entry {
            Ok((name, value)) if !value.contains('\0') => {
                variables.push((name, value));
                continue;
            }
            Ok(_) => text.find('\0'),
            Err(dotenvy::Error::LineParse(part, _)) => text.find(part.trim()),
            Err(_) => None,
        };
        let line = fault.map(|at| format!("line {} of ", text[..at].matches('\n').count() + 1));
        let cause = format!("{}{} is not NAME=VALUE", line.unwrap_or_default(), path.display());
        report.add(
            path.place.error(cause, "put a value with spaces, quotes or `$` in 'single quotes'"),
        );
        return None;
    }
    Some(variables)
}
