//! `weaver rollout`: what the Ansible role runs on the controller, and what any rollout runs on a host.

use std::collections::BTreeMap;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::base::file::{self, Mode, write_file};
use crate::base::output;
use crate::gate::Options;
use crate::hosts::controller::{Controller, Goal, Inventory, Job, Next, Outcome, Printed, Trouble};
use crate::hosts::host::Host;
use crate::hosts::order::ANSWER_PREFIX;

/// A round costs Ansible about a second, so a host may wait this long within one.
const WAIT_MILLIS: u64 = 3000;
const STORED: &str = "controller.json";

/// The parts of a rollout, which `deploy` and the Ansible role run
///
/// Their arguments and their JSON belong to the role of the same version, and may change with it.
#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// On the controller: read the inventory on stdin, and print the first round
    Begin(Begin),
    /// On the controller: read what the hosts have printed on stdin, and print the next round
    Next {
        dir: PathBuf,
        /// What the operator has typed, after a question
        #[arg(long)]
        answer: Option<String>,
    },
    /// On a host: carry out the order on stdin
    Step,
    /// On a host: carry out the operation on stdin
    Operate,
    /// On a host: judge the release that is on trial
    Guard { app: String },
    /// In a pod: go back to the old release if the run that tries the new one dies
    KubeGuard { app: String, fronts: Vec<String> },
    /// In a pod: end once the pod has the Lease of this singleton, or `read` or `replace` its entry
    Lease { app: String, singleton: String, request: Vec<String> },
}

/// The role's variables. An empty one is not set.
#[derive(clap::Args)]
pub(crate) struct Begin {
    #[arg(long, value_enum)]
    goal: RoleGoal,
    #[arg(long)]
    config: PathBuf,
    #[arg(long)]
    topology: String,
    #[arg(long)]
    cli: PathBuf,
    #[arg(long)]
    release: String,
    #[arg(long, value_delimiter = ',')]
    without: Vec<String>,
    #[arg(long, action = clap::ArgAction::Set)]
    new_authority: bool,
    #[arg(long, action = clap::ArgAction::Set)]
    adopt: bool,
    #[arg(long, action = clap::ArgAction::Set)]
    yes: bool,
    #[arg(long, action = clap::ArgAction::Set)]
    dry_run: bool,
    /// On how many hosts Ansible works at once
    #[arg(long)]
    forks: std::num::NonZeroUsize,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, clap::ValueEnum)]
enum RoleGoal {
    Deploy,
    Rollback,
    Remove,
}

/// What Ansible has registered of a task.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct TaskResult {
    stdout: String,
    stderr: String,
    msg: serde_json::Value,
    failed: bool,
    unreachable: bool,
    timedout: Option<serde_json::Value>,
}

/// From the results of a round's copy and its script.
fn printed([copy, script]: [TaskResult; 2]) -> Printed {
    let trouble = |result: &TaskResult| {
        let message = result.msg.as_str().unwrap_or("a task has failed");
        let cause = format!("{message}\n{}", result.stderr);
        let is_away = result.unreachable || result.timedout.is_some();
        if is_away { Trouble::Away(cause) } else { Trouble::Refused(cause) }
    };
    let trouble = [&copy, &script]
        .into_iter()
        .find(|result| result.failed || result.unreachable)
        .map(trouble);
    Printed { output: script.stdout, trouble }
}

fn stdin<T: DeserializeOwned>() -> Result<T> {
    serde_json::from_reader(std::io::stdin().lock())
        .context("cannot read stdin; are the role and the `weaver` of each machine of one version?")
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Begin(begin) => {
            let job = begin.job(stdin()?)?;
            let dir = file::private_dir()?;
            let controller = Controller::new(job, dir.path().to_owned())?;
            advance((controller, 0), &dir.keep(), BTreeMap::new())
        }
        Command::Next { dir, answer } => {
            let results: BTreeMap<String, [TaskResult; 2]> = stdin()?;
            let path = Some(in_memory(&dir))
                .filter(|twin| twin.exists())
                .unwrap_or(dir.clone())
                .join(STORED);
            let printed =
                results.into_iter().map(|(host, results)| (host, printed(results))).collect();
            let stored =
                std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let mut stored: (Controller, u64) = serde_json::from_slice(&stored)?;
            answer.iter().for_each(|typed| stored.0.answer(typed));
            advance(stored, &dir, printed)
        }
        Command::Step => {
            say!("\n{ANSWER_PREFIX}{}", serde_json::to_string(&Host::obey(&stdin()?))?);
            Ok(())
        }
        Command::Operate => Host::operate(),
        Command::KubeGuard { app, fronts } => crate::kube::rollout::guard::run(&app, &fronts),
        Command::Lease { app, singleton, request } => {
            let lease = crate::kube::lease::Lease::of(app, singleton)?;
            match &request[..] {
                [] => lease.take(),
                [_, version, entry] => {
                    output::json(&lease.replace(version, &serde_json::from_str(entry)?)?)
                }
                _ => output::json(&lease.read()?),
            }
        }
        Command::Guard { app } => Host::new(&app).guard(),
    }
}

/// Stores the controller and its count of rounds in `dir` until its next round, or removes `dir` once the run is over.
fn advance(
    (mut controller, rounds): (Controller, u64),
    dir: &Path,
    printed: BTreeMap<String, Printed>,
) -> Result<()> {
    let mut next = controller.next(printed);
    let twin = in_memory(dir);
    if twin.exists() {
        std::fs::remove_dir_all(&twin)?;
    }
    let is_private =
        controller.holds_outputs() && matches!(next, Ok(Next::Round(_) | Next::Question(_)));
    if is_private && let Err(error) = keep_in_memory(&mut next, &twin) {
        next = Err(error);
    }
    let go_on = |key: &str, value: serde_json::Value| {
        write_file(
            &if is_private { &twin } else { dir }.join(STORED),
            serde_json::to_vec(&(&controller, rounds + 1))?,
            Mode::Private,
        )?;
        output::json(
            &json!({ "weaver": std::env::current_exe()?, "dir": dir, "rounds": rounds, key: value }),
        )
    };
    let outcome = match next {
        Ok(Next::Round(round)) => return go_on("round", json!(round)),
        Ok(Next::Question(question)) => return go_on("question", question.into()),
        Ok(Next::End(outcome)) => Ok(outcome),
        Err(error) => Err(error),
    };
    std::fs::remove_dir_all(dir).with_context(|| format!("cannot remove {}", dir.display()))?;
    let outcome = outcome?;
    if let Outcome::Done(words) | Outcome::Planned(words) = &outcome {
        note!("{words}");
    }
    output::json(&json!({ "would_change": matches!(outcome, Outcome::Planned(_)) }))
}

/// The twin of a run's directory, for the outputs of commands. Ansible copies only files.
fn in_memory(dir: &Path) -> PathBuf {
    Path::new("/dev/shm").join(dir.file_name().unwrap_or_default())
}

/// Makes `twin`, and puts there the uploads that have no file.
fn keep_in_memory(next: &mut Result<Next>, twin: &Path) -> Result<()> {
    std::fs::DirBuilder::new().mode(0o700).create(twin).context(
        "with Ansible, a secret from a command needs /dev/shm to stay off the disk; use `weaver deploy`",
    )?;
    let Ok(Next::Round(round)) = next else { return Ok(()) };
    for (index, upload) in round.tasks.values_mut().flat_map(|task| &mut task.upload).enumerate() {
        if let Some(contents) = upload.contents.take() {
            upload.source =
                twin.join(index.to_string()).join(upload.source.file_name().unwrap_or_default());
            write_file(&upload.source, contents, Mode::Private)?;
        }
    }
    Ok(())
}

impl Begin {
    fn job(self, inventory: Inventory) -> Result<Job> {
        let set = |text: String| Some(text.trim().to_owned()).filter(|text| !text.is_empty());
        let release = set(self.release);
        anyhow::ensure!(
            release.is_none() || matches!(self.goal, RoleGoal::Rollback),
            "weaver_release names the release to go back to, so it belongs with rollback.yml"
        );
        Ok(Job {
            goal: match self.goal {
                RoleGoal::Deploy => {
                    Goal::Deploy { new_authority: self.new_authority, adopt: self.adopt }
                }
                RoleGoal::Rollback => Goal::Rollback { release },
                RoleGoal::Remove => Goal::Remove,
            },
            config: self.config,
            topology: set(self.topology).map(PathBuf::from),
            cli: in_path(self.cli),
            options: self.options,
            without: self.without.into_iter().filter_map(set).collect(),
            dry_run: self.dry_run,
            label: None,
            accepts_losses: self.yes,
            // A round must end before the locks run out, however many turns the hosts take in it.
            wait_millis: WAIT_MILLIS / inventory.len().div_ceil(self.forks.get()).max(1) as u64,
            inventory: Some(inventory),
        })
    }
}

/// The program with this name in `PATH`, unless it is a path.
fn in_path(program: PathBuf) -> PathBuf {
    if program.components().count() > 1 {
        return program;
    }
    let dirs = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&dirs)
        .map(|dir| dir.join(&program))
        .find(|path| path.is_file())
        .unwrap_or(program)
}
