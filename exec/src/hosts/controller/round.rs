//! What a driver does in one round: on each host at once, it uploads at most one file, and then has
//! `sh` run a script as root.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use weaver_topology::{Config, printable};

use super::{Goal, Job};
use crate::app;
use crate::app::release::{self, File};
use crate::base::error::mistake;
use crate::base::file::Mode;
use crate::base::shell::quote;
use crate::gate::Run;
use crate::hosts::execution::Reply;
use crate::hosts::host::Inbox;
use crate::hosts::order::{ANSWER_PREFIX, Action, Answer, Locking, Order, Pace};
use crate::hosts::owner::Identity;
use crate::hosts::units::Names;
use crate::ssh::Upload;

/// Beyond the time that a host may wait. With this, the others' locks outlast a host that is lost.
const SHORT_TIMEOUT_SECS: u64 = 9;
/// For actions that run the app's binary, or have systemd load its units.
const LONG_TIMEOUT_SECS: u64 = 60;
const MAX_LINES: usize = 20;

/// Older versions of Ansible change a null in JSON, so this has none.
#[derive(Serialize)]
pub(crate) struct Round {
    pub(crate) name: String,
    pub(crate) is_change: bool,
    /// A host that takes longer for its script counts as lost.
    pub(crate) timeout_secs: u64,
    /// By the hosts' addresses, which are their logins or their names in the inventory.
    pub(crate) tasks: BTreeMap<String, Task>,
}

#[derive(Serialize)]
pub(crate) struct Task {
    /// In words. Empty if the host only waits for the others.
    pub(crate) doing: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) upload: Option<Upload>,
    pub(crate) script: String,
}

/// What came of a task.
pub(crate) struct Printed {
    pub(crate) output: String,
    /// Why the driver could not carry it out, if it could not.
    pub(crate) trouble: Option<Trouble>,
}

pub(crate) enum Trouble {
    /// The host could not be reached, or has fallen silent.
    Away(String),
    /// The host was reached, and would not take the file or give a root shell.
    Refused(String),
}

/// Makes the tasks of one run.
#[derive(Serialize, Deserialize)]
pub(super) struct TaskWriter {
    pub(super) identity: Identity,
    pub(super) run: Run,
    /// The hash of the `weaver` that takes the orders, which is also its name on the hosts.
    agent: String,
    scratch: PathBuf,
    /// Whether the run may use the room that each host keeps for the day on which its disk is full.
    spends_reserve: bool,
    /// Whether the run must survey a host that has the app, though not as this deployment.
    looks_around: bool,
    /// The `N` of the oldest glibc 2.N with which the programs that the run brings can start.
    least_glibc: Option<u32>,
}

impl Round {
    pub(super) fn new<'a>(
        name: &str,
        is_change: bool,
        pace: Pace,
        actions: impl IntoIterator<Item = &'a Action>,
    ) -> Self {
        let is_quick =
            |action: &Action| matches!(action, Action::Admit(_) | Action::Watch | Action::Pass(_));
        let grace =
            if actions.into_iter().all(is_quick) { SHORT_TIMEOUT_SECS } else { LONG_TIMEOUT_SECS };
        Self {
            name: name.to_owned(),
            is_change,
            timeout_secs: pace.wait_millis.div_ceil(1000) + grace,
            tasks: BTreeMap::new(),
        }
    }
}

impl Printed {
    pub(super) fn reply(self) -> Reply {
        let answer = |line: &str| serde_json::from_str(line.split_once(ANSWER_PREFIX)?.1).ok();
        let trouble = self
            .trouble
            .as_ref()
            .map(|(Trouble::Away(cause) | Trouble::Refused(cause))| cause.as_str());
        let others = trouble
            .unwrap_or_default()
            .lines()
            .chain(self.output.lines())
            .filter(|line| !line.contains(ANSWER_PREFIX));
        let said: Vec<String> =
            others.filter(|line| !line.trim().is_empty()).take(MAX_LINES).map(printable).collect();
        match self.output.lines().rev().find_map(answer).filter(|_| trouble.is_none()) {
            Some(Answer::Failed(cause)) => {
                let lines: Vec<String> =
                    cause.trim_end().lines().map(printable).chain(said).collect();
                Ok(Answer::Failed(lines.join("\n")))
            }
            Some(answer) => Ok(answer),
            None if said.is_empty() => Err("it gave no answer".to_owned()),
            None => Err(said.join("\n")),
        }
    }
}

impl TaskWriter {
    pub(super) fn new(
        job: &Job,
        config: &Config,
        identity: Identity,
        run: Run,
        scratch: PathBuf,
    ) -> Result<Self> {
        let cli = &job.cli;
        let unreadable = |error| {
            mistake(
                format!("cannot read {}: {error}", cli.display()),
                "name the `weaver` for the hosts, with --cli or weaver_cli",
            )
        };
        let agent = release::hash(&weaver_topology::read_regular(cli).map_err(unreadable)?);
        std::os::unix::fs::symlink(std::path::absolute(cli)?, scratch.join(&agent))?;
        let spends_reserve =
            !job.dry_run && matches!(job.goal, Goal::Rollback { .. } | Goal::Remove);
        let looks_around = identity.adopts || job.dry_run && job.is_deploy();
        let app = config.binary.as_ref().filter(|_| job.is_deploy()).map(|path| &path.value);
        let least_glibc =
            app.into_iter().chain([cli]).filter_map(|path| app::least_glibc(path)).max();
        Ok(Self { identity, run, agent, scratch, spends_reserve, looks_around, least_glibc })
    }

    fn inbox(&self) -> Inbox {
        Inbox::of(&self.identity.owner.name())
    }

    pub(super) fn task(
        &self,
        host: &str,
        locking: Locking,
        actions: Vec<Action>,
        pace: Pace,
    ) -> Result<Task> {
        let inbox = self.inbox();
        let order = Order {
            run: self.run.clone(),
            identity: self.identity.clone(),
            host: host.to_owned(),
            locking,
            actions,
            pace,
        };
        let word = |path: PathBuf| quote(&path.to_string_lossy());
        let mut is_used = format!("[ -d {} ]", word(inbox.dir.clone()));
        if self.looks_around {
            // What is there may have been deployed with no environment, or rendered.
            for name in [self.identity.owner.name(), self.identity.owner.app.clone()] {
                let target = Path::new("/etc/systemd/system").join(Names::of(&name).target());
                is_used += &format!(
                    " || [ -d {} ] || [ -e {} ]",
                    word(Inbox::of(&name).dir),
                    word(target)
                );
            }
        }
        let make_room = if self.spends_reserve {
            format!("rm -f {}; ", word(inbox.reserve()))
        } else {
            String::new()
        };
        let say = |answer| {
            anyhow::Ok(format!(
                "printf '%s\\n' {}",
                quote(&format!("{ANSWER_PREFIX}{}", serde_json::to_string(&answer)?))
            ))
        };
        let cannot_run = "`weaver` does not run there; name one that is built for the host, with --cli or weaver_cli";
        let least = self.least_glibc.unwrap_or(0);
        let too_old = format!(
            "the app or `weaver` needs glibc 2.{least}; build both for the hosts' version, as `cargo zigbuild` can"
        );
        let script = format!(
            "glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null | cut -d. -f2)\n\
             if [ \"${{glibc:-{least}}}\" -lt {least} ]; then echo \"the host has glibc 2.$glibc\"; {too_old}\n\
             elif [ -x {agent} ]; then printf %s {order} | {agent} rollout step 2>&1 || {failed}\n\
             elif {is_used}; then {make_room}{outdated}\n\
             else {bare}\n\
             fi\n",
            agent = word(inbox.agents().join(&self.agent)),
            order = quote(&serde_json::to_string(&order)?),
            too_old = say(Answer::Failed(too_old))?,
            failed = say(Answer::Failed(cannot_run.to_owned()))?,
            outdated = say(Answer::NoAgent { has_home: true })?,
            bare = say(Answer::NoAgent { has_home: false })?,
        );
        Ok(Task { doing: String::new(), upload: None, script })
    }

    pub(super) fn agent(&self) -> Upload {
        Upload {
            source: self.scratch.join(&self.agent),
            dir: self.inbox().agents(),
            mode: Mode::Program.octal(),
            contents: None,
        }
    }

    /// `files` in one archive, for the action `Unpack`.
    pub(super) fn archive(&self, address: &str, files: &[File]) -> Result<Upload> {
        let dir = self.archives().join(release::hash(address.as_bytes()));
        std::fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
        Upload::of_archive(files, dir.join(&self.run.id), self.inbox().incoming())
    }

    /// They hold keys and secrets, so they last only for their round.
    pub(super) fn discard_archives(&self) {
        // Most rounds have none.
        let _ = std::fs::remove_dir_all(self.archives());
    }

    fn archives(&self) -> PathBuf {
        self.scratch.join("archives")
    }
}
