//! A secret, a key or an `env_file`.

use std::io;
use std::path::PathBuf;

use crate::command::SecretCommand;
use crate::credential;
use crate::reader::Entry;
use crate::report::Report;
use crate::source::Located;

/// A file that deployers keep private, and ship only to the hosts that read it.
#[derive(Clone, Debug)]
pub struct PrivateFile {
    /// Its absolute path. For the output of a command, this is only the directory that it runs in.
    pub path: Located<PathBuf>,
    /// The credential that stands in for it.
    pub credential: String,
    /// What prints it, if it is no file on this machine.
    pub command: Option<SecretCommand>,
}

impl PrivateFile {
    pub(crate) fn new(path: Located<PathBuf>, credential: &str) -> Self {
        Self { path, credential: credential.to_owned(), command: None }
    }

    /// Reads the value of a key `command`.
    pub(crate) fn of_command(
        entry: Entry<'_>,
        credential: &str,
        report: &mut Report,
    ) -> Option<Self> {
        let place = entry.place.clone();
        if entry.value.as_array().is_none_or(|words| words.is_empty()) {
            let help = "write it like [\"sops\", \"-d\", \"production.env\"]; no shell reads it";
            report.add(place.error("`command` is a list of a program and its arguments", help));
            return None;
        }
        let words = entry.list().into_iter().map(|word| Some(word.verbatim(report)?.value));
        let dir = place.source.dir.clone();
        let command = SecretCommand { words: words.collect::<Option<_>>()?, dir: dir.clone() };
        Some(Self { command: Some(command), ..Self::new(place.holding(dir), credential) })
    }

    /// Whether it can be read without running a program.
    pub fn is_at_hand(&self) -> bool {
        self.command.as_ref().is_none_or(|command| {
            command.known_output().is_some() || credential::path(&self.credential).is_some()
        })
    }

    /// Its contents. This may run its command.
    pub fn text(&self) -> io::Result<String> {
        match &self.command {
            Some(command) => command.read(&self.credential),
            None => credential::text(credential::open(&self.path, &self.credential)?),
        }
    }
}

impl std::fmt::Display for PrivateFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.command {
            Some(command) => command.fmt(f),
            None => self.path.display().fmt(f),
        }
    }
}
