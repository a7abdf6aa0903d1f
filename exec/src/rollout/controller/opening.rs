//! The rounds before the plan: until every host is locked, has told its facts, and has the release.
//! None of them touches what is running.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use weaver_topology::{TlsDir, Topology};

use super::roster::{Contact, Member, Roster};
use super::round::{Courier, Round};
use super::source::{self, Source};
use super::{Goal, Job, now, parcel};
use crate::release::File;
use crate::rollout::execution::Reply;
use crate::rollout::order::{Action, Answer, Facts, Locking, Pace, Wanted, committed};
use crate::rollout::plan::{self, Request};
use crate::rollout::state::{Placement, Run};

const LOCK_WAIT_MILLIS: u64 = 60_000;
/// A host needs its agent, the release, and then perhaps the secrets that it has found it lacks.
const MAX_UPLOADS: u8 = 6;

#[derive(Serialize, Deserialize)]
pub(super) struct Opening {
    source: Option<Source>,
    /// The directory of certificates on the controller.
    pki: PathBuf,
    waiting_since: Option<u64>,
    pub(super) is_interrupted: bool,
}

pub(super) enum Opened {
    Round(Round),
    Ready(Box<Request>),
    Listed,
}

/// What the hosts are asked about in a round, and what they are brought, by their addresses.
#[derive(Default)]
struct Errands {
    wanted: BTreeMap<String, Wanted>,
    parcels: BTreeMap<String, Vec<File>>,
    /// Whether the locks that have been taken are freed, for a run that began earlier.
    gives_way: bool,
}

impl Opening {
    pub(super) fn new(
        job: &Job,
        source: Option<Source>,
        topology: Option<&Topology>,
    ) -> Result<Self> {
        ensure!(
            topology.is_some() || !matches!(job.goal, Goal::Deploy { .. }),
            "a deploy needs the topology"
        );
        let pki = topology.map_or_else(|| "pki".into(), |topology| crate::pki::dir_of(topology).0);
        Ok(Self { source, pki, waiting_since: None, is_interrupted: false })
    }

    pub(super) fn next(
        &mut self,
        job: &Job,
        roster: &mut Roster,
        courier: &Courier,
        replies: BTreeMap<String, Reply>,
    ) -> Result<Opened> {
        absorb(job, roster, replies)?;
        ensure!(!self.is_interrupted, "the run was interrupted before it had changed anything");
        let mut errands =
            Errands { gives_way: self.wait_for_lock(roster, &courier.run)?, ..Errands::default() };
        let is_open = |member: &Member| {
            matches!(member.contact, Contact::Unknown | Contact::NeedsAgent | Contact::Busy(_))
        };
        if !roster.members.values().any(is_open) {
            let facts = roster.facts()?;
            if !committed(facts.values()).is_some_and(|history| roster.learn(job, history)) {
                if job.goal == Goal::List {
                    return Ok(Opened::Listed);
                }
                let request = self.request(job, roster, facts, &courier.run)?;
                if self.find_errands(job, roster, &request, &mut errands)? {
                    return self.round(job, roster, courier, errands).map(Opened::Round);
                }
                return Ok(Opened::Ready(Box::new(request)));
            }
        }
        // A deploy knows what it wants before it knows the facts, which saves a round.
        if let Some(target) = self.source.as_ref().and_then(Source::target) {
            let wanted = roster.members.iter().filter_map(|(address, member)| {
                Some((address.clone(), Wanted::of(target, &member.nodes)?))
            });
            errands.wanted = wanted.collect();
        }
        self.round(job, roster, courier, errands).map(Opened::Round)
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
        run: &Run,
    ) -> Result<Request> {
        let left_out = roster.left_out(job)?;
        let target = match (&job.goal, &mut self.source) {
            (_, Some(source)) => {
                source::check_authority(job, &TlsDir(self.pki.clone()), committed(facts.values()))?;
                let placed = roster.members.values().filter(|member| !member.nodes.is_empty());
                Some(Placement {
                    hosts: placed
                        .clone()
                        .map(|member| (member.name.clone(), member.nodes.clone()))
                        .collect(),
                    logins: placed
                        .filter_map(|member| Some((member.name.clone(), member.login.clone()?)))
                        .collect(),
                    ..source.seal(job)?.clone()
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
                    leave_out(job, host)
                );
            }
        }
        let is_rollback = matches!(job.goal, Goal::Rollback { .. });
        Ok(Request { target, is_rollback, options: job.options, facts, left_out, now: run.began })
    }

    /// Returns whether some host must first be asked or brought something.
    fn find_errands(
        &self,
        job: &Job,
        roster: &Roster,
        request: &Request,
        errands: &mut Errands,
    ) -> Result<bool> {
        let (Some(target), mut is_due) = (&request.target, false) else { return Ok(false) };
        for (address, member) in &roster.members {
            let Contact::Surveyed(facts) = &member.contact else { continue };
            let Some(wanted) = Wanted::of(target, target.nodes(&member.name)) else { continue };
            if member.asked.as_ref() != Some(&wanted) {
                is_due = true;
            } else if !job.dry_run || self.source.is_none() {
                let files = parcel::lacking(
                    facts,
                    &wanted,
                    self.source.as_ref(),
                    &TlsDir(self.pki.clone()),
                )?;
                errands
                    .parcels
                    .extend((!files.is_empty() && !job.dry_run).then(|| (address.clone(), files)));
            }
            errands.wanted.insert(address.clone(), wanted);
        }
        Ok(is_due || !errands.parcels.is_empty())
    }

    fn round(
        &self,
        job: &Job,
        roster: &mut Roster,
        courier: &Courier,
        mut errands: Errands,
    ) -> Result<Round> {
        let locking =
            if job.dry_run || job.goal == Goal::List { Locking::None } else { Locking::Take };
        let pace = Pace { wait_millis: job.wait_millis, ..Pace::default() };
        let name = if errands.parcels.is_empty() { "ask the hosts" } else { "copy the release" };
        let mut round = Round::new(name, false, pace, &[Action::Survey(None)]);
        for (address, member) in &mut roster.members {
            member.asked = errands.wanted.remove(address);
            let (mut actions, mut locking) = (vec![Action::Survey(member.asked.clone())], locking);
            let upload =
                match (&member.contact, errands.parcels.get(address).zip(member.asked.clone())) {
                    (Contact::LeftOut | Contact::Lost(_), _) => continue,
                    (Contact::Busy(_), _) => None,
                    _ if errands.gives_way && member.may_hold_lock => {
                        (actions, locking) =
                            (vec![Action::Leave("gave way".to_owned())], Locking::Renew);
                        None
                    }
                    _ if errands.gives_way => continue,
                    (Contact::NeedsAgent, _) => Some(("copy weaver".to_owned(), courier.agent())),
                    (_, Some((files, wanted))) => {
                        let doing = format!("copy what it lacks of {}", wanted.release);
                        actions.insert(0, Action::Unpack(wanted));
                        Some((doing, courier.archive(address, files)?))
                    }
                    _ => None,
                };
            let mut task = courier.task(&member.name, locking, actions, pace)?;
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
        if let Some(source) = self.source.as_ref().filter(|_| !errands.parcels.is_empty()) {
            source.require_unchanged(&TlsDir(self.pki.clone()))?;
        }
        (!round.tasks.is_empty()).then_some(round).context("no host is left to take part")
    }
}

fn leave_out(job: &Job, host: &str) -> String {
    let flag = if job.inventory.is_some() { "-e weaver_without=" } else { "--without " };
    format!("leave it out with {flag}{host}")
}

/// Fails with every host that cannot take part.
fn absorb(job: &Job, roster: &mut Roster, replies: BTreeMap<String, Reply>) -> Result<()> {
    let (mut causes, has_others) = (Vec::new(), roster.members.len() > 1);
    for (address, reply) in replies {
        let Some(member) = roster.members.get_mut(&address) else { continue };
        let takes_lock = !job.dry_run && job.goal != Goal::List;
        member.may_hold_lock = takes_lock
            && matches!(reply, Ok(Answer::Done { facts: Some(_), .. } | Answer::Failed(_)));
        let is_brought = matches!(job.goal, Goal::Deploy { .. }) && !member.nodes.is_empty();
        member.contact = match reply {
            Ok(Answer::Done { facts: Some(facts), .. }) => {
                member.name.clone_from(&facts.name);
                Contact::Surveyed(facts)
            }
            Ok(Answer::Done { .. } | Answer::LockLost) => Contact::Unknown,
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
                    format!("If it is down, {}.", leave_out(job, &member.name))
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
