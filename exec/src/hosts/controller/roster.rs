//! The hosts of a run.
//!
//! A host has an address, by which the driver reaches it: its login, or its name in the inventory.
//! It also has a name in the history, which it keeps from its first run. So a team can mix drivers.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use weavelet_wire::transport::resolve::Resolver;
use weaver_topology::{NodeName, Report, SshHost, Topology};

use super::{Goal, Job, inventory};
use crate::base::error::{checked, mistake};
use crate::gate::Run;
use crate::hosts::order::{Facts, Wanted};
use crate::hosts::state::History;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Roster {
    /// By their addresses.
    pub(super) members: BTreeMap<String, Member>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Member {
    /// What the history calls it, as far as that is known yet.
    pub(super) name: String,
    /// What the topology calls it, if it does.
    pub(super) login: Option<String>,
    /// The nodes that the topology gives it.
    pub(super) nodes: Vec<NodeName>,
    /// Whether the run goes on if it cannot be reached.
    pub(super) is_optional: bool,
    pub(super) may_hold_lock: bool,
    /// What its last survey was about.
    pub(super) asked: Option<Wanted>,
    pub(super) uploads: u8,
    pub(super) contact: Contact,
}

/// What the last answer of a host has shown.
#[derive(Default, Serialize, Deserialize)]
pub(super) enum Contact {
    #[default]
    Unknown,
    LeftOut,
    Lost(String),
    /// The app is not there, and this run does not bring it.
    Bare,
    /// The app there is another deployment's, if anybody's.
    Foreign,
    NeedsAgent,
    Busy(Run),
    Surveyed(Box<Facts>),
}

impl Member {
    /// Whether the run has taken its lock before it could know that the host is not its own.
    pub(super) fn must_be_unlocked(&self) -> bool {
        self.may_hold_lock && matches!(self.contact, Contact::Foreign)
    }
}

/// The host in a login.
fn host_of(login: &str) -> &str {
    login.rsplit_once('@').map_or(login, |(_, host)| host)
}

/// Whether the operator means this address, name or login by `word`.
fn is_meant(word: &str, host: &str) -> bool {
    host_of(word).eq_ignore_ascii_case(host_of(host))
}

impl Roster {
    pub(super) fn new(job: &Job, topology: Option<&Topology>) -> Result<Self> {
        let mut roster = Self::default();
        let mut report = Report::default();
        for address in job.inventory.iter().flat_map(BTreeMap::keys) {
            roster.add(address);
        }
        if let Some(topology) = topology {
            crate::base::runtime::block_on(async {
                roster.place(job, topology, &mut report).await;
                Ok(())
            })?;
        }
        // Only a deploy needs every node's host. The others go by the history.
        if job.is_deploy() {
            checked(|all| {
                all.absorb(report);
                Some(())
            })?;
        }
        for (address, member) in &mut roster.members {
            member.is_optional = job.goal == Goal::List;
            let names = member.login.iter().chain([address]);
            if names.clone().any(|name| job.without.iter().any(|word| is_meant(word, name))) {
                member.contact = Contact::LeftOut;
            }
        }
        Ok(roster)
    }

    fn add(&mut self, address: &str) -> &mut Member {
        let new = || Member { name: host_of(address).to_owned(), ..Member::default() };
        self.members.entry(address.to_owned()).or_insert_with(new)
    }

    async fn place(&mut self, job: &Job, topology: &Topology, report: &mut Report) {
        let resolver = Resolver::new(topology.dns.clone());
        let help = match &job.inventory {
            Some(all) => format!(
                "name one of the inventory's hosts in the node's `hosts`: {}",
                Vec::from_iter(all.keys().cloned()).join(", ")
            ),
            None => "give it `hosts`".to_owned(),
        };
        let logins = topology.logins();
        for node in &topology.nodes {
            let name = &node.name.value;
            if node.hosts.is_empty() {
                report.add(
                    node.name
                        .place
                        .error(format!("only DNS knows where node `{name}` runs"), &help),
                );
            }
            for own in &node.hosts {
                let login =
                    logins.iter().find(|login| login.host == own.host).unwrap_or(&own).to_string();
                let mut addresses = match &job.inventory {
                    Some(all) => inventory::matching(&own.host, all, &resolver).await,
                    None => vec![&login],
                };
                if addresses.is_empty() && job.without.iter().any(|word| is_meant(word, &login)) {
                    addresses.push(&login);
                } else if addresses.is_empty() {
                    let cause = format!(
                        "node `{name}` runs on {}, which matches no host of the inventory",
                        own.name()
                    );
                    report.add(node.name.place.error(
                        cause,
                        format!("{help}; a host that is down goes in weaver_without"),
                    ));
                }
                for address in addresses {
                    let member = self.add(address);
                    member.login.get_or_insert_with(|| login.clone());
                    member.nodes.extend((!member.nodes.contains(name)).then(|| name.clone()));
                }
            }
        }
    }

    /// Takes in the hosts that only the history tells of. Returns whether one must now be asked.
    pub(super) fn learn(&mut self, job: &Job, history: &History) -> bool {
        let mut has_new = false;
        for deployed in history.all() {
            for name in deployed.target.hosts.keys() {
                let login = deployed
                    .target
                    .logins
                    .get(name)
                    .filter(|login| login.parse::<SshHost>().is_ok());
                let is_it = |member: &Member| match (&member.login, login) {
                    _ if member.name == *name => true,
                    // A host that has answered has told its name, and may be a new machine.
                    (Some(own), Some(login)) => {
                        matches!(member.contact, Contact::LeftOut | Contact::Lost(_))
                            && is_meant(own, login)
                    }
                    _ => false,
                };
                if let Some(member) = self.members.values_mut().find(|member| is_it(member)) {
                    member.name.clone_from(name);
                    continue;
                }
                let is_left_out = login
                    .into_iter()
                    .chain([name])
                    .any(|address| job.without.iter().any(|word| is_meant(word, address)));
                let is_taken =
                    |login: &&String| self.members.keys().any(|address| is_meant(address, login));
                let address = match login.filter(|login| !is_taken(login)) {
                    _ if is_left_out && !self.members.contains_key(name) => name,
                    Some(login) if job.inventory.is_none() => login,
                    _ => continue,
                };
                has_new |= !is_left_out;
                *self.add(address) = Member {
                    name: name.clone(),
                    is_optional: job.goal == Goal::List || *deployed != history.current,
                    contact: if is_left_out { Contact::LeftOut } else { Contact::Unknown },
                    ..Member::default()
                };
            }
        }
        has_new
    }

    /// The facts of the hosts that have been surveyed, by their names.
    pub(super) fn facts(&self) -> Result<BTreeMap<String, Facts>> {
        let mut all = BTreeMap::new();
        for (address, member) in &self.members {
            if let Contact::Surveyed(facts) = &member.contact
                && all.insert(member.name.clone(), Facts::clone(facts)).is_some()
            {
                bail!(
                    "{} and {address} both know themselves as `{}`. If they are one host, call it by one name; \
                     if one is a copy of the other, remove the app from the copy",
                    self.address(&member.name),
                    member.name
                );
            }
        }
        Ok(all)
    }

    /// The member of this name that has been surveyed.
    pub(super) fn surveyed(&mut self, name: &str) -> Option<&mut Member> {
        let address = self.address(name);
        self.members.get_mut(&address)
    }

    /// The names of the hosts that the operator has left out.
    pub(super) fn left_out(&self, job: &Job) -> Result<BTreeSet<String>> {
        let left_out =
            self.members.iter().filter(|(_, member)| matches!(member.contact, Contact::LeftOut));
        let names = left_out
            .clone()
            .flat_map(|(address, member)| member.login.iter().chain([address, &member.name]));
        if let Some(word) =
            job.without.iter().find(|word| !names.clone().any(|name| is_meant(word, name)))
        {
            let known = self.members.keys().map(|address| host_of(address));
            return Err(mistake(
                format!("there is no host `{word}` to leave out"),
                weaver_topology::suggest(word, known),
            ));
        }
        Ok(left_out.map(|(_, member)| member.name.clone()).collect())
    }

    pub(super) fn listing(&self) -> BTreeMap<String, Result<Facts, String>> {
        let entry = |member: &Member| match &member.contact {
            Contact::Surveyed(facts) => Some((member.name.clone(), Ok(Facts::clone(facts)))),
            Contact::Lost(cause) => Some((member.name.clone(), Err(cause.clone()))),
            Contact::Bare => Some((member.name.clone(), Ok(Facts::default()))),
            _ => None,
        };
        self.members.values().filter_map(entry).collect()
    }

    pub(super) fn name(&self, address: &str) -> String {
        self.members.get(address).map_or(address, |member| &member.name).to_owned()
    }

    /// The address of the host of this name that takes part.
    pub(super) fn address(&self, name: &str) -> String {
        let is_it =
            |member: &Member| member.name == name && matches!(member.contact, Contact::Surveyed(_));
        self.members
            .iter()
            .find(|(_, member)| is_it(member))
            .map_or(name, |(address, _)| address)
            .to_owned()
    }
}
