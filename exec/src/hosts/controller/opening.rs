//! The rounds before the plan: until every host is locked, has told its facts, and has the release.
//! None of them touches what is running.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use weaver_topology::{TlsDir, Topology};

use super::roster::{Contact, Member, Roster};
use super::round::{Round, TaskWriter};
use super::source::Source;
use super::{Goal, Job, archive, authority, now, standing};
use crate::app::pki;
use crate::app::release::File;
use crate::gate::Losses;
use crate::gate::Run;
use crate::hosts::division::Division;
use crate::hosts::execution::Reply;
use crate::hosts::order::{Action, Answer, Facts, Locking, Pace, Wanted, committed};
use crate::hosts::owner::{Identity, Standing};
use crate::hosts::plan::{self, Request};
use crate::hosts::state::Placement;

const LOCK_WAIT_MILLIS: u64 = 60_000;
/// A host needs its agent, the release, and then perhaps the secrets that it has found it lacks.
const MAX_UPLOADS: u8 = 6;

#[derive(Serialize, Deserialize)]
pub(super) struct Opening {
    source: Option<Source>,
    /// The directory of certificates on the controller.
    pki: PathBuf,
    waiting_since: Option<u64>,
    /// What the operator has been told that the run would lose.
    listed: Losses,
    /// What the operator has typed in answer, until it has been heeded.
    pub(super) answer: Option<String>,
    pub(super) is_interrupted: bool,
}

pub(super) enum Opened {
    Round(Round),
    Question(String),
    Ready(Box<Request>),
    Listed,
}

/// What the hosts are asked about in a round, and what they are brought, by their addresses.
#[derive(Default)]
struct Agenda {
    wanted: BTreeMap<String, Wanted>,
    archives: BTreeMap<String, Vec<File>>,
    /// Whether the locks that have been taken are freed, for a run that began earlier.
    gives_way: bool,
}

impl Opening {
    pub(super) fn new(
        job: &Job,
        source: Option<Source>,
        topology: Option<&Topology>,
    ) -> Result<Self> {
        ensure!(topology.is_some() || !job.is_deploy(), "a deploy needs the topology");
        Ok(Self {
            source,
            pki: topology.map_or_else(|| "pki".into(), |topology| topology.tls_dir.0.clone()),
            waiting_since: None,
            listed: Losses::default(),
            answer: None,
            is_interrupted: false,
        })
    }

    pub(super) fn holds_outputs(&self) -> bool {
        self.source.as_ref().is_some_and(|source| source.files.iter().any(File::is_output))
    }

    pub(super) fn next(
        &mut self,
        job: &Job,
        roster: &mut Roster,
        writer: &TaskWriter,
        replies: BTreeMap<String, Reply>,
    ) -> Result<Opened> {
        absorb(job, roster, &writer.identity, replies)?;
        ensure!(!self.is_interrupted, "the run was interrupted before it had changed anything");
        if let Some(typed) = self.answer.take() {
            self.listed.require_consent(&typed, &job.switch("yes"))?;
        }
        let mut agenda =
            Agenda { gives_way: self.wait_for_lock(roster, &writer.run)?, ..Agenda::default() };
        let is_open = |member: &Member| {
            matches!(member.contact, Contact::Unknown | Contact::NeedsAgent | Contact::Busy(_))
        };
        if !roster.members.values().any(is_open) {
            let Division { own: facts, unclaimed, .. } =
                standing::divide(job, roster, &writer.identity)?;
            let has_new =
                committed(facts.values()).is_some_and(|history| roster.learn(job, history));
            if !has_new && !roster.members.values().any(Member::must_be_unlocked) {
                if job.goal == Goal::List {
                    return Ok(Opened::Listed);
                }
                let request = self.request(job, roster, facts, unclaimed, &writer.run)?;
                if self.fill_agenda(job, roster, &request, &mut agenda)? {
                    return self.round(job, roster, writer, agenda).map(Opened::Round);
                }
                if let Some(question) = self.question(job, &request, &writer.identity) {
                    return Ok(Opened::Question(question));
                }
                if agenda.archives.is_empty() {
                    return Ok(Opened::Ready(Box::new(request)));
                }
                return self.round(job, roster, writer, agenda).map(Opened::Round);
            }
        }
        // A deploy knows what it wants before it knows the facts, which saves a round.
        if let Some(target) = self.source.as_ref().and_then(Source::target) {
            let wanted = roster.members.iter().filter_map(|(address, member)| {
                Some((address.clone(), Wanted::of(target, &member.nodes)?))
            });
            agenda.wanted = wanted.collect();
        }
        self.round(job, roster, writer, agenda).map(Opened::Round)
    }

    /// Lists what the run would lose. Returns the list if the operator must first be asked.
    fn question(&mut self, job: &Job, request: &Request, identity: &Identity) -> Option<String> {
        let told = || request.facts.values().find_map(|facts| facts.wanted_listeners.as_ref());
        let listeners = if job.is_deploy() { Some(&identity.listeners) } else { told() };
        let losses = plan::losses(request, listeners);
        if losses.is_subset(&self.listed.0) {
            return None;
        }
        self.listed = Losses(losses);
        if job.accepts_losses || job.dry_run {
            note!("{}", self.listed);
            return None;
        }
        Some(self.listed.question())
    }

    /// Fails once another run has had the lock for too long. Returns whether this one gives way.
    fn wait_for_lock(&mut self, roster: &Roster, own: &Run) -> Result<bool> {
        let holders = roster.members.iter().filter_map(|(address, member)| match &member.contact {
            Contact::Busy(run) => Some((run, address)),
            _ => None,
        });
        let seniority = |run: &Run| (run.began, run.id.clone());
        let Some((holder, address)) = holders.min_by_key(|(run, _)| seniority(run)) else {
            return Ok(false);
        };
        let held = weaver_topology::printable(&format!(
            "{} holds the lock on {address}, for a run since {}: {}",
            holder.who,
            holder.began_at(),
            holder.goal
        ));
        let since = *self.waiting_since.get_or_insert_with(|| {
            note!("{held}; waiting up to a minute");
            now()
        });
        ensure!(now() - since < LOCK_WAIT_MILLIS, "{held}; try again when that has ended");
        // Two runs that each have some of the hosts must not wait for each other.
        Ok(seniority(holder) < seniority(own))
    }

    /// What the run aims at, given all the facts.
    fn request(
        &mut self,
        job: &Job,
        roster: &Roster,
        facts: BTreeMap<String, Facts>,
        unclaimed: BTreeMap<String, Standing>,
        run: &Run,
    ) -> Result<Request> {
        let left_out = roster.left_out(job)?;
        let target = match (&job.goal, self.source.as_mut().zip(job.topology.as_ref())) {
            (_, Some((source, path))) => {
                source.confirm(facts.values().flat_map(|facts| &facts.lacking_secrets))?;
                let history = committed(facts.values()).map(|history| &history.current.target);
                let theirs = history.filter(|old| !old.is_plain_text).map(|old| &*old.authority);
                let topology = pki::topology(path)?;
                authority::check(job, &topology, theirs)?;
                if !job.dry_run {
                    let adopted = facts
                        .iter()
                        .filter(|(host, _)| unclaimed.get(*host) == Some(&Standing::Adopted));
                    let mut former =
                        adopted.filter_map(|(_, facts)| facts.owner.as_ref()?.topology.as_deref());
                    authority::settle(&topology, theirs, former.next())?;
                }
                // That may have changed where its certificates are.
                let topology = pki::topology(path)?;
                if self.pki != topology.tls_dir.0 {
                    self.pki.clone_from(&topology.tls_dir.0);
                    source.unseal();
                }
                let placed = roster.members.values().filter(|member| !member.nodes.is_empty());
                Some(Placement {
                    hosts: placed
                        .clone()
                        .map(|member| (member.name.clone(), member.nodes.clone()))
                        .collect(),
                    logins: placed
                        .filter_map(|member| Some((member.name.clone(), member.login.clone()?)))
                        .collect(),
                    ..source.seal(job, &topology)?.clone()
                })
            }
            (Goal::Rollback { release }, None) => {
                Some(plan::rollback_target(&facts, release.as_deref())?)
            }
            _ => None,
        };
        if let Some(target) = &target {
            plan::check_rest_can_serve(target, &left_out)?;
            if let Some(host) = target
                .hosts
                .keys()
                .find(|host| !facts.contains_key(*host) && !left_out.contains(*host))
            {
                bail!(
                    "the release {} runs on {host}, which takes no part in this run or no longer has the app; include it, or {}",
                    target.release,
                    job.leave_out(host)
                );
            }
        }
        let is_rollback = matches!(job.goal, Goal::Rollback { .. });
        Ok(Request {
            target,
            is_rollback,
            options: job.options,
            facts,
            unclaimed,
            left_out,
            now: run.began,
        })
    }

    /// Finds what the hosts must be brought. Returns whether some must first be asked what they lack.
    fn fill_agenda(
        &self,
        job: &Job,
        roster: &Roster,
        request: &Request,
        agenda: &mut Agenda,
    ) -> Result<bool> {
        let (Some(target), mut is_due) = (&request.target, false) else { return Ok(false) };
        for (address, member) in &roster.members {
            let Contact::Surveyed(facts) = &member.contact else { continue };
            let Some(wanted) = Wanted::of(target, target.nodes(&member.name)) else { continue };
            if member.asked.as_ref() != Some(&wanted) {
                is_due = true;
            } else if !job.dry_run || self.source.is_none() {
                let files = archive::lacking(
                    facts,
                    &wanted,
                    self.source.as_ref(),
                    &TlsDir(self.pki.clone()),
                )?;
                agenda
                    .archives
                    .extend((!files.is_empty() && !job.dry_run).then(|| (address.clone(), files)));
            }
            agenda.wanted.insert(address.clone(), wanted);
        }
        Ok(is_due)
    }

    fn round(
        &self,
        job: &Job,
        roster: &mut Roster,
        writer: &TaskWriter,
        mut agenda: Agenda,
    ) -> Result<Round> {
        let locking =
            if job.dry_run || job.goal == Goal::List { Locking::None } else { Locking::Take };
        let pace = Pace { wait_millis: job.wait_millis, ..Pace::default() };
        let name = if agenda.archives.is_empty() { "ask the hosts" } else { "copy the release" };
        let mut round = Round::new(name, false, pace, &[Action::Survey(None)]);
        for (address, member) in &mut roster.members {
            member.asked = agenda.wanted.remove(address);
            let mut actions = vec![Action::Survey(member.asked.clone())];
            let mut locking = locking;
            let upload =
                match (&member.contact, agenda.archives.get(address).zip(member.asked.clone())) {
                    (Contact::LeftOut | Contact::Lost(_), _) => continue,
                    (Contact::Foreign, _) if !member.may_hold_lock => continue,
                    (Contact::Busy(_), _) => None,
                    _ if agenda.gives_way && member.may_hold_lock || member.must_be_unlocked() => {
                        (actions, locking) =
                            (vec![Action::Leave("gave way".to_owned())], Locking::Renew);
                        None
                    }
                    _ if agenda.gives_way => continue,
                    (Contact::NeedsAgent, _) => Some(("copy weaver".to_owned(), writer.agent())),
                    (_, Some((files, wanted))) => {
                        let doing = format!("copy what it lacks of {}", wanted.release);
                        actions.insert(0, Action::Unpack(wanted));
                        Some((doing, writer.archive(address, files)?))
                    }
                    _ => None,
                };
            let mut task = writer.task(&member.name, locking, actions, pace)?;
            if let Some((doing, upload)) = upload {
                member.uploads += 1;
                ensure!(
                    member.uploads <= MAX_UPLOADS,
                    "{address} does not keep what is copied there; may programs in {} be run?",
                    upload.dir.display()
                );
                (task.doing, task.upload, round.is_change) = (doing, Some(upload), true);
            }
            round.tasks.insert(address.clone(), task);
        }
        if let Some(source) = self.source.as_ref().filter(|_| !agenda.archives.is_empty()) {
            source.require_unchanged(&TlsDir(self.pki.clone()))?;
        }
        (!round.tasks.is_empty()).then_some(round).context("no host is left to take part")
    }
}

/// Fails with every host that cannot take part.
fn absorb(
    job: &Job,
    roster: &mut Roster,
    identity: &Identity,
    replies: BTreeMap<String, Reply>,
) -> Result<()> {
    let mut causes = Vec::new();
    let has_others = roster.members.len() > 1;
    for (address, reply) in replies {
        let Some(member) = roster.members.get_mut(&address) else { continue };
        if member.must_be_unlocked() {
            member.may_hold_lock = false;
            continue;
        }
        let takes_lock = !job.dry_run && job.goal != Goal::List;
        member.may_hold_lock = takes_lock
            && matches!(reply, Ok(Answer::Done { facts: Some(_), .. } | Answer::Failed(_)));
        let is_brought = job.is_deploy() && !member.nodes.is_empty();
        member.contact = match reply {
            Ok(Answer::Done { facts: Some(facts), .. }) => {
                member.name.clone_from(&facts.name);
                Contact::Surveyed(facts)
            }
            Ok(Answer::Done { .. } | Answer::LockLost) => Contact::Unknown,
            Ok(Answer::Foreign(owner)) => {
                if !member.nodes.is_empty() {
                    causes.push(standing::refusal(job, identity, &address, &owner));
                }
                Contact::Foreign
            }
            Ok(Answer::Busy(run)) => Contact::Busy(run),
            Ok(Answer::NoAgent { has_home: false }) if !is_brought => Contact::Bare,
            Ok(Answer::NoAgent { has_home: false }) if job.dry_run => {
                Contact::Surveyed(Box::default())
            }
            Ok(Answer::NoAgent { .. }) => Contact::NeedsAgent,
            Ok(Answer::Failed(cause)) | Err(cause) if member.is_optional => Contact::Lost(cause),
            Ok(Answer::Failed(cause)) => {
                causes.push(format!("{address}: {cause}"));
                Contact::Lost(cause)
            }
            Err(cause) => {
                let remedy = if has_others {
                    format!("If it is down, {}.", job.leave_out(&member.name))
                } else {
                    "It is the topology's only host. To use others, name them in each node's `address` or `hosts`.".to_owned()
                };
                causes.push(format!("{address} cannot be used: {cause}\n{remedy}"));
                Contact::Lost(cause)
            }
        };
    }
    ensure!(causes.is_empty(), "{}\nNothing that is running has been touched.", causes.join("\n"));
    Ok(())
}
