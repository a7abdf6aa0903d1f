//! Fills in `weaver.toml` and `topology.toml` where a command line leaves them out.
//!
//! They come before arguments that are required, where clap can have no default.

use std::ffi::OsString;
use std::path::Path;

use clap::{Arg, Command};

const CONFIG: &str = "weaver.toml";
const TOPOLOGY: &str = "topology.toml";
/// A supervisor's command must not depend on its directory, and a removal must name what it removes.
const EXPLICIT: [&str; 3] = ["exec", "remove", "rollout"];

pub(super) fn fill_in(weaver: &Command, words: Vec<OsString>) -> Vec<OsString> {
    fill_in_among(weaver, words, |path| path.exists() && !path.is_dir())
}

fn fill_in_among(
    weaver: &Command,
    mut words: Vec<OsString>,
    exists: impl Fn(&Path) -> bool,
) -> Vec<OsString> {
    let mut weaver = weaver.clone();
    weaver.build();
    let mut command = &weaver;
    let mut first = 1;
    while let Some(inner) = words.get(first).and_then(|word| command.find_subcommand(word)) {
        if EXPLICIT.contains(&inner.get_name()) {
            return words;
        }
        command = inner;
        first += 1;
    }
    let default = |argument: &Arg| match argument.get_id().as_str() {
        "config" => Some(CONFIG),
        "topology" if argument.is_required_set() || command.get_name() == "logs" => Some(TOPOLOGY),
        _ => None,
    };
    let wanted = Vec::from_iter(command.get_positionals().map_while(default));
    let given = positionals(command, &words[first..]);
    let is_toml = |path: &&&Path| path.extension().is_some_and(|extension| extension == "toml");
    let are_named =
        given.get(..wanted.len()).is_some_and(|paths| paths.iter().all(|path| exists(path)));
    let reads_saved_logs = words
        .iter()
        .any(|word| word == "--file" || word.as_encoded_bytes().starts_with(b"--file="));
    let missing = match given.iter().take_while(is_toml).count() {
        _ if are_named || reads_saved_logs => &[][..],
        0 => &wanted,
        // One of the two is a topology, and must not be taken for that of an app elsewhere.
        1 if wanted.len() == 2 && !given[0].ends_with(CONFIG) => &wanted[..1],
        _ => &[],
    };
    if missing.iter().all(|name| exists(Path::new(name))) {
        words.splice(first..first, missing.iter().map(OsString::from));
    }
    words
}

/// The words that are neither options nor their values.
fn positionals<'a>(command: &Command, words: &'a [OsString]) -> Vec<&'a Path> {
    let takes_next = |word: &str| {
        let option = command.get_arguments().find(|option| {
            option.get_long().is_some_and(|long| word.strip_prefix("--") == Some(long))
        });
        option.is_some_and(|option| {
            option.get_action().takes_values() && !option.is_require_equals_set()
        })
    };
    let mut found = Vec::new();
    let mut words = words.iter();
    while let Some(word) = words.next() {
        match word.to_str() {
            Some("--") => found.extend(words.by_ref().map(Path::new)),
            Some(option) if takes_next(option) => drop(words.next()),
            Some(option) if option.starts_with('-') => {}
            _ => found.push(Path::new(word)),
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn filled(line: &str, files: &[&str]) -> String {
        let words = ["weaver"].into_iter().chain(line.split(' ')).map(OsString::from).collect();
        let exists = |path: &Path| files.iter().any(|file| path == *file);
        let words = fill_in_among(&super::super::Cli::command(), words, exists);
        words[1..]
            .join(" ".as_ref())
            .into_string()
            .unwrap()
            .replace(CONFIG, "W")
            .replace(TOPOLOGY, "T")
    }

    #[test]
    fn only_what_is_left_out_is_filled_in() {
        let files = [CONFIG, TOPOLOGY, "shop.tar", "app", "nodes"];
        for (line, expected) in [
            ("deploy", "deploy W T"),
            ("deploy --without h2 staging.toml --yes", "deploy W --without h2 staging.toml --yes"),
            ("deploy --label a.toml", "deploy W T --label a.toml"),
            ("rollback 3fa9c1", "rollback W T 3fa9c1"),
            ("restore shop.tar", "restore W T shop.tar"),
            ("task import -- a.toml", "task W T import -- a.toml"),
            ("render systemd --out app", "render systemd W T --out app"),
            ("describe", "describe W"),
            ("status --kube", "status T --kube"),
            ("logs -f level>='warn'", "logs T -f level>='warn'"),
            ("call Odd.step {}", "call T Odd.step {}"),
            ("multi deploy", "multi deploy W"),
        ] {
            assert_eq!(filled(line, &files), expected);
            assert_eq!(filled(line, &[]), line);
        }
        for line in [
            "deploy a.toml b.toml",
            "deploy app nodes",
            "check -- app nodes",
            "status nodes",
            "status mistyped.toml",
            "logs --file saved.json",
            "exec front",
            "remove",
            "rollout step",
            "multi status",
            "new app",
            "--help",
        ] {
            assert_eq!(filled(line, &files), line);
        }
        assert_eq!(filled("deploy ../other/weaver.toml", &files), "deploy ../other/W");
    }
}
