//! Takes the hosts' state into one file, and puts it back where the topology has its components.

mod archive;
mod moves;

use std::collections::BTreeSet;
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use weavelet_wire::transport::lifetime;
use weaver_topology::{NodeName, Topology, printable, short_name, suggest};

use super::agent::{Agent, Agents, Exchange};
use super::controller::Listing;
use super::operation::Operation;
use super::order::committed;
use crate::base::error::mistake;
use crate::base::output;
use crate::gate::{Loss, Losses};
use archive::{Contents, Placement, Reader, Writer};

/// Requests wait meanwhile.
const LONGEST_PAUSE: Duration = Duration::from_millis(1500);

/// A host with components that may have state.
struct Keeper<'a> {
    agent: Agent<'a>,
    nodes: Vec<NodeName>,
    components: BTreeSet<String>,
}

impl Keeper<'_> {
    fn name(&self) -> String {
        self.agent.login.host.to_string()
    }
}

/// Fails unless all of `only` are among `hosts`. Then says whether a host is wanted.
fn choice<'a>(only: &'a [String], hosts: &[&String]) -> Result<impl Fn(&String) -> bool + use<'a>> {
    if let Some(name) = only.iter().find(|name| !hosts.contains(name)) {
        return Err(mistake(
            format!("there is no state of {}", printable(name)),
            suggest(name, hosts),
        ));
    }
    Ok(|host: &String| only.is_empty() || only.contains(host))
}

fn keepers<'a>(agents: &'a Agents, listing: &Listing, only: &[String]) -> Result<Vec<Keeper<'a>>> {
    let Some(history) = committed(listing.values().flatten()) else {
        let causes = listing
            .iter()
            .filter_map(|(host, facts)| Some(format!("\n{host}: {}", facts.as_ref().err()?)));
        bail!(
            "no host that can be asked has a release from `weaver deploy` or Ansible{}",
            String::from_iter(causes)
        );
    };
    let target = &history.current.target;
    let informed =
        listing.values().flatten().filter(|facts| facts.history.as_ref() == Some(history));
    let stateless = BTreeSet::from_iter(informed.flat_map(|facts| &facts.stateless));
    let stateful = |node: &NodeName| {
        let all = target.components.get(node).into_iter().flatten();
        Vec::from_iter(all.filter(|name| !stateless.contains(name)).cloned())
    };
    let mut keepers = Vec::new();
    let is_wanted = choice(only, &Vec::from_iter(target.hosts.keys()))?;
    for (host, all) in target.hosts.iter().filter(|(host, _)| is_wanted(host)) {
        let facts = listing.get(host).and_then(|facts| facts.as_ref().ok());
        let mut nodes =
            Vec::from_iter(all.iter().filter(|node| !stateful(node).is_empty()).cloned());
        let mut components = BTreeSet::from_iter(nodes.iter().flat_map(stateful));
        // An app may have found the directory by itself.
        if nodes.is_empty() && facts.is_some_and(|facts| facts.has_state) {
            nodes.clone_from(all);
            components.extend(
                all.iter().filter_map(|node| target.components.get(node)).flatten().cloned(),
            );
        }
        if !nodes.is_empty() {
            keepers.push(Keeper { agent: agents.named(host, target)?, nodes, components });
        } else if facts.is_none() {
            note!(
                "warning: {host} cannot be asked, and is left out; none of its components asks for the state directory"
            );
        }
    }
    Ok(keepers)
}

/// `out` is `-` for stdout. With `stops`, the nodes that may have state stay stopped.
pub(crate) fn take(
    agents: &Agents,
    listing: &Listing,
    out: &Path,
    only: &[String],
    stops: bool,
) -> Result<()> {
    let keepers = keepers(agents, listing, only)?;
    let stopped = if stops { &keepers[..] } else { &[] };
    if !stopped.is_empty() {
        note!(
            "stopping the nodes with state; if this run is interrupted, `weaver restart` starts them"
        );
    }
    let write_to = |to: &mut dyn Write| {
        stopped.iter().try_for_each(|keeper| {
            keeper.agent.ask(Operation::Stop(keeper.nodes.clone())).map(drop)
        })?;
        write(agents, &keepers, to)
    };
    let written =
        if out == "-" { write_to(&mut std::io::stdout()) } else { write_whole_file(out, write_to) };
    if written.is_err() {
        for Keeper { agent, nodes, .. } in stopped {
            if let Err(error) = agent.ask(Operation::Restart(nodes.clone())) {
                note!("error: {error:#}; `weaver restart` starts the nodes that were stopped");
            }
        }
    }
    written.context("there is no backup")?;
    match Vec::from_iter(keepers.iter().map(Keeper::name)).join(", ") {
        hosts if hosts.is_empty() => {
            note!("no component uses the state directory, so the backup is empty")
        }
        hosts if stops => note!(
            "the state of {hosts} is backed up, and its nodes stay stopped. To move them, change the topology, restore and deploy. To go on here, run `weaver restart`."
        ),
        hosts => note!("the state of {hosts} is backed up"),
    }
    Ok(())
}

/// The file has its name only once it is whole, so a failure leaves an earlier backup as it was.
fn write_whole_file(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let is_special = path.metadata().is_ok_and(|file| !file.is_file());
    ensure!(!is_special, "{} is no regular file; for a pipe, write `--out -`", path.display());
    let partial = path.with_added_extension("partial");
    // One may be left from a run that was killed.
    let _ = std::fs::remove_file(&partial);
    let file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(&partial);
    let mut file = file.with_context(|| format!("cannot write {}", partial.display()))?;
    let written = write(&mut file)
        .and_then(|()| Ok(file.sync_all().and_then(|()| std::fs::rename(&partial, path))?));
    written.inspect_err(|_| drop(std::fs::remove_file(&partial)))
}

fn write(agents: &Agents, keepers: &[Keeper<'_>], to: &mut dyn Write) -> Result<()> {
    let owner = agents.identity.owner.clone();
    let hosts = keepers.iter().map(|keeper| (keeper.name(), keeper.components.clone())).collect();
    let contents = Contents::new(owner.app, owner.environment, agents.run.began, hosts);
    let mut writer = Writer::new(BufWriter::with_capacity(1 << 18, to), &contents)?;
    // A peer that is silent for too long counts as lost, and its calls fail.
    let pause = LONGEST_PAUSE.min(agents.topology.limits.peer_timeout * 3 / 5);
    for keeper in keepers {
        let Exchange { mut output, ssh, .. } =
            keeper.agent.begin(Operation::CopyState { pause_millis: pause.as_millis() as u64 })?;
        writer
            .add_host(&keeper.name(), &mut output)
            .with_context(|| format!("cannot copy from {}", keeper.name()))?;
        std::io::copy(&mut output, &mut std::io::sink())?;
        keeper.agent.require_success(ssh)?;
    }
    Ok(writer.finish()?.flush()?)
}

fn placement(topology: &Topology) -> Placement {
    let mut placement = Placement::new();
    for node in &topology.nodes {
        for login in &node.hosts {
            let names = node.components.iter().map(|name| short_name(name).to_owned());
            placement.entry(login.host.to_string()).or_default().extend(names);
        }
    }
    placement
}

pub(crate) fn restore(
    agents: &Agents,
    path: &Path,
    only: &[String],
    accepts_losses: bool,
) -> Result<()> {
    let mut backup =
        Reader::open(path).with_context(|| format!("cannot restore {}", path.display()))?;
    let Contents { app, environment, taken, hosts, .. } = &backup.contents;
    ensure!(*app == agents.identity.owner.app, "it is a backup of the app `{}`", printable(app));
    let environment = environment.as_ref().map(|name| format!(" in `{name}`")).unwrap_or_default();
    note!(
        "the backup was taken of `{}`{environment} at {}",
        printable(app),
        lifetime::show(*taken)
    );
    let now = placement(&agents.topology);
    let is_wanted = choice(only, &Vec::from_iter(hosts.keys()))?;
    let mut sources = moves::sources(hosts, &now);
    sources.retain(|_, sources| sources.iter().any(&is_wanted));
    for (target, sources) in &mut sources {
        for host in sources.extract_if(.., |host| !is_wanted(host)) {
            note!(
                "warning: the components on {target} whose state was on {} get none",
                printable(&host)
            );
        }
    }
    let is_homeless = |host: &String| sources.values().all(|sources| !sources.contains(host));
    for host in hosts.keys().filter(|host| is_wanted(host) && is_homeless(host)) {
        note!(
            "warning: the state of {} stays out, since the topology has no new place for its components",
            printable(host)
        );
    }
    ensure!(!sources.is_empty(), "there is nothing to restore");

    let mut targets = Vec::new();
    let mut losses = Losses::default();
    for login in agents.topology.logins() {
        let Some((host, sources)) = sources.get_key_value(&login.host.to_string()) else {
            continue;
        };
        let agent = agents.at(login)?;
        let names: Vec<String> = serde_json::from_str(&agent.ask(Operation::ListState)?)?;
        losses.0.extend((!names.is_empty()).then(|| Loss::Replaced { host: host.clone(), names }));
        targets.push((agent, host, sources));
    }
    if !losses.0.is_empty() && accepts_losses {
        note!("{losses}");
    } else if !losses.0.is_empty() {
        let typed =
            crate::base::runtime::block_on(async { Ok(output::ask(&losses.question()).await) })?;
        losses.require_consent(&typed, "pass --yes, or choose hosts with --only")?;
    }

    let staged = targets.iter().try_for_each(|(agent, _, sources)| {
        let Exchange { mut input, output: _output, ssh } = agent.begin(Operation::StageState)?;
        let sent = backup.extract(sources, BufWriter::with_capacity(1 << 18, &mut input));
        let sent = sent.and_then(|()| input.finish());
        drop(input);
        agent.require_success(ssh)?;
        anyhow::Ok(sent?)
    });
    if let Err(error) = staged {
        // What cannot be removed now is removed by the next restore.
        targets.iter().for_each(|(agent, ..)| drop(agent.ask(Operation::DiscardState)));
        return Err(error.context("nothing has been restored, and the old state is in place"));
    }
    for (agent, host, sources) in &targets {
        let components = Vec::from_iter(now[*host].iter().cloned());
        let swapped = agent.ask(Operation::SwapState { components });
        let replaced: Option<String> =
            serde_json::from_str(&swapped.context("the restore has stopped there")?)?;
        say!(
            "{host} has the state of {}",
            printable(&Vec::from_iter(sources.iter().cloned()).join(" and "))
        );
        if let Some(path) = replaced {
            say!("what {host} had is in {}, until you delete it", printable(&path));
        }
    }
    Ok(())
}
