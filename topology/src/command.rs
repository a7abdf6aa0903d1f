//! A program whose output is a secret, or an `env_file`.
//!
//! The output is kept only in memory. `weaver` hands it to the processes that it starts in their
//! environment, and a deploy ships it as a credential, so that the program runs once.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError, mpsc};
use std::time::Duration;

use crate::credential;
use crate::text::printable;

/// The program may have to wait for a person to unlock it.
const TIMEOUT: Duration = Duration::from_secs(300);

/// By the variables in which they are handed on.
static OUTPUTS: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());

/// `{ command = […] }`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct SecretCommand {
    /// The program and its arguments.
    pub words: Vec<String>,
    /// Where it runs: the directory of the file that names it.
    pub dir: PathBuf,
}

impl SecretCommand {
    fn hash(&self) -> String {
        format!("{:016x}", xxhash_rust::xxh3::xxh3_64(self.words.join("\0").as_bytes()))
    }

    /// The credential that stands in for a secret from it.
    pub(crate) fn credential(&self) -> String {
        format!("command-{}", self.hash())
    }

    fn variable(&self) -> String {
        format!("WEAVER_OUTPUT_{}", self.hash())
    }

    /// Its output, if this process or the one that started it has run it.
    pub fn known_output(&self) -> Option<String> {
        let outputs = OUTPUTS.lock().unwrap_or_else(PoisonError::into_inner);
        outputs.get(&self.variable()).cloned().or_else(|| std::env::var(self.variable()).ok())
    }

    /// Its output. This runs it, unless that is known.
    pub fn output(&self) -> io::Result<String> {
        if let Some(known) = self.known_output() {
            return Ok(known);
        }
        let output = self.run()?;
        OUTPUTS
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(self.variable(), output.clone());
        Ok(output)
    }

    /// The same, but on a host to which a deployer has brought the output, that is read.
    pub(crate) fn read(&self, name: &str) -> io::Result<String> {
        match credential::path(name) {
            Some(path) => credential::text(crate::unix::open_regular(&path)?),
            None => self.output(),
        }
    }

    /// The variables that spare a child from running any of the programs again.
    pub fn handed_on() -> BTreeMap<String, String> {
        OUTPUTS.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn run(&self) -> io::Result<String> {
        let (program, arguments) =
            self.words.split_first().ok_or_else(|| io::Error::other("it names no program"))?;
        let dir = if program.contains('/') { &self.dir } else { Path::new("") };
        // It may ask a person, but must not take what is piped into a task.
        let stdin = if io::stdin().is_terminal() { Stdio::inherit() } else { Stdio::null() };
        let mut command = Command::new(dir.join(program));
        command.args(arguments).current_dir(&self.dir).stdin(stdin).stdout(Stdio::piped());
        let mut child = command.spawn()?;
        let stdout = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let (sender, read) = mpsc::channel();
        std::thread::Builder::new().spawn(move || sender.send(credential::text(stdout)))?;
        let late = |_| Err(io::Error::other(format!("it has not ended in {TIMEOUT:?}")));
        let output = read.recv_timeout(TIMEOUT).unwrap_or_else(late);
        if output.is_err() {
            child.kill()?;
        }
        let status = child.wait()?;
        match output? {
            _ if !status.success() => Err(io::Error::other(format!("it has failed ({status})"))),
            output if output.trim().is_empty() => Err(io::Error::other("it has printed nothing")),
            output => Ok(output),
        }
    }
}

/// The arguments are left out, since one may be a token.
impl std::fmt::Display for SecretCommand {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the output of `{}`", printable(self.words.first().map_or("", String::as_str)))
    }
}
