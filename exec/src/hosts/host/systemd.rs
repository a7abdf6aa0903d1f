//! An app's units on this host. The unit files are the record of what is installed.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::systemctl::Systemctl;
pub(super) use super::systemctl::{Properties, forget_failures, properties, systemctl, version};
use crate::base::file::{Mode, write_file};
use crate::hosts::order::Listening;
use crate::hosts::state::Service;
use crate::hosts::units::{self, Names, Units};

const DIR: &str = "/etc/systemd/system";
const RECORD: &str = "\n[X-Weaver]\nRecord=";
const TASK_RECORD: &str = "\n[X-Weaver]\nTask=";

/// The lines that it has logged since the unit was written, which each start by a rollout does.
pub(super) fn last_lines(unit: &str) -> String {
    let written = Path::new(DIR).join(unit).metadata().and_then(|file| file.modified());
    let since =
        written.ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    // A node's last words may not have reached the journal's files yet.
    let _ = Command::new("journalctl").arg("--sync").output();
    let output = Command::new("journalctl")
        .args(["--unit", unit, "--lines=25", "--no-pager", "--quiet"])
        .arg(format!("--since=@{}.{:06}", since.as_secs(), since.subsec_micros()))
        .output();
    output.map(|output| String::from_utf8_lossy(&output.stdout).into_owned()).unwrap_or_default()
}

/// What is appended to a service's unit. systemd ignores a section whose name starts with `X-`.
pub(super) fn record(service: &Service) -> Result<String> {
    Ok(format!("{RECORD}{}\n", serde_json::to_string(service)?))
}

/// The same for the unit of a task.
pub(super) fn record_of_task(owner: &impl Serialize) -> Result<String> {
    Ok(format!("{TASK_RECORD}{}\n", serde_json::to_string(owner)?))
}

pub(super) fn task_record<T: DeserializeOwned>(unit: &str) -> Option<T> {
    let text = std::fs::read_to_string(Path::new(DIR).join(unit)).ok()?;
    serde_json::from_str(text.split_once(TASK_RECORD)?.1).ok()
}

/// The tasks that have a unit.
pub(super) fn tasks(names: &Names) -> Result<Vec<String>> {
    Ok(installed(names)?
        .iter()
        .filter_map(|unit| Names::task_of(unit).map(str::to_owned))
        .collect())
}

fn installed(names: &Names) -> Result<Vec<String>> {
    let entries = Path::new(DIR)
        .read_dir()
        .with_context(|| format!("cannot read {DIR}; does this host run systemd?"))?;
    let mut units: Vec<String> = entries
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|unit| names.owns(unit))
        .collect();
    units.sort();
    Ok(units)
}

pub(super) fn services(names: &Names) -> Result<Vec<Service>> {
    let mut services = Vec::new();
    for unit in installed(names)?.iter().filter(|unit| unit.ends_with(".service")) {
        let text = match std::fs::read_to_string(Path::new(DIR).join(unit)) {
            // The guard reads while a unit is being retired.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
            text => text?,
        };
        if let Some((_, record)) = text.split_once(RECORD) {
            services.push(
                serde_json::from_str(record)
                    .with_context(|| format!("cannot read the record in {unit}"))?,
            );
        }
    }
    Ok(services)
}

/// A service that holds no record, and so was not made by a run.
pub(super) struct Rendered {
    pub(super) sockets: Vec<String>,
    pub(super) topology: PathBuf,
}

/// By their units' names.
pub(super) fn rendered(names: &Names) -> Result<BTreeMap<String, Rendered>> {
    let services = installed(names)?.into_iter().filter(|unit| Names::is_rendered_name(unit));
    let read = |unit: String| {
        let text = std::fs::read_to_string(Path::new(DIR).join(&unit)).ok()?;
        let sockets = values(&text, "Sockets").flat_map(str::split_whitespace).map(str::to_owned);
        let topology =
            values(&text, "LoadCredential").find_map(|value| value.strip_prefix("topology.toml:"));
        let topology = topology.unwrap_or_default().replace("%%", "%").into();
        (!text.contains(TASK_RECORD))
            .then(|| (unit, Rendered { sockets: sockets.collect(), topology }))
    };
    Ok(services.filter_map(read).collect())
}

/// Where a listener's socket unit takes clients.
pub(super) fn listening(socket: &str) -> Option<Listening> {
    let text = std::fs::read_to_string(Path::new(DIR).join(socket)).ok()?;
    let listener = values(&text, "FileDescriptorName").next().filter(|name| *name != "admin")?;
    let address = units::address_of(values(&text, "ListenStream").next()?);
    Some(Listening { listener: listener.to_owned(), address })
}

fn values<'a>(unit: &'a str, key: &'a str) -> impl Iterator<Item = &'a str> {
    unit.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='))
}

fn hold_file(unit: &str) -> PathBuf {
    Path::new(DIR).join(format!("{unit}.d/weaver-stopped.conf"))
}

/// Keeps a unit from starting, until it is written anew or let go.
pub(super) fn hold(unit: &str) -> Result<()> {
    let text = "# From `weaver backup --stop`. `weaver restart` removes this.\n[Unit]\nConditionPathExists=!/\n";
    write_file(&hold_file(unit), text, Mode::Public)
}

pub(super) fn is_held(unit: &str) -> bool {
    hold_file(unit).exists()
}

pub(super) fn let_go(unit: &str) -> Result<()> {
    if is_held(unit) {
        std::fs::remove_file(hold_file(unit))?;
        // It stays if the operator has files of their own there.
        let _ = std::fs::remove_dir(hold_file(unit).with_file_name(""));
    }
    Ok(())
}

pub(super) fn write(units: &Units) -> Result<()> {
    units.keys().try_for_each(|unit| let_go(unit))?;
    // Sockets first, so that no service ever names one that is missing.
    let (sockets, others): (Vec<_>, Vec<_>) =
        units.iter().partition(|(unit, _)| unit.ends_with(".socket"));
    sockets
        .into_iter()
        .chain(others)
        .try_for_each(|(unit, text)| write_file(&Path::new(DIR).join(unit), text, Mode::Public))
}

/// Writes a unit that no other names, and has it start at boot.
pub(super) fn install(unit: &str, text: &str) -> Result<()> {
    write_file(&Path::new(DIR).join(unit), text, Mode::Public)?;
    systemctl(&["enable", "--no-reload"], &[unit.to_owned()]).map(drop)
}

/// Undoes [`install`], if that was done.
pub(super) fn uninstall(unit: &str) -> Result<()> {
    let units = Vec::from_iter(Path::new(DIR).join(unit).exists().then(|| unit.to_owned()));
    systemctl(&["disable", "--no-reload"], &units)?;
    remove(&units)
}

/// Stops the units, all at once, and deletes them.
pub(super) fn remove(units: &[String]) -> Result<()> {
    systemctl(&["stop"], units)?;
    forget_failures(units);
    units.iter().try_for_each(|unit| let_go(unit))?;
    units.iter().try_for_each(|unit| Ok(std::fs::remove_file(Path::new(DIR).join(unit))?))
}

/// The sockets, and the units that bring certificates, which no node has any more.
pub(super) fn unused_units(names: &Names) -> Result<Vec<String>> {
    let sockets = services(names)?.into_iter().map(|service| service.sockets);
    let used = Vec::from_iter(
        sockets.chain(rendered(names)?.into_values().map(|unit| unit.sockets)).flatten(),
    );
    let is_wanted = |unit: &str, service: String| {
        let text = std::fs::read_to_string(Path::new(DIR).join(service)).unwrap_or_default();
        values(&text, "Wants").any(|wanted| wanted == unit)
    };
    let mut units = installed(names)?;
    units.retain(|unit| match Names::renewed_by(unit) {
        Some(service) => !is_wanted(unit, service),
        None => unit.ends_with(".socket") && !used.contains(unit),
    });
    Ok(units)
}

pub(super) fn remove_unused_units(names: &Names) -> Result<()> {
    remove(&unused_units(names)?)
}

/// Has the target want the installed services, or removes it if there are none, and tells systemd.
pub(super) fn reload(names: &Names) -> Result<()> {
    let services: Vec<String> = services(names)?
        .iter()
        .map(|service| names.service(&service.node, Some(service.slot)))
        .chain(rendered(names)?.into_keys().filter(|unit| Names::task_of(unit).is_none()))
        .collect();
    let shared = names.shared_units(&services);
    let target = names.target();
    if !services.is_empty() {
        write(&shared)?;
        systemctl(&["enable", "--no-reload"], &[target])?;
    } else {
        if Path::new(DIR).join(&target).exists() {
            systemctl(&["disable", "--now", "--no-reload"], &[target])?;
        }
        let present =
            shared.keys().map(|unit| Path::new(DIR).join(unit)).filter(|path| path.exists());
        present.into_iter().try_for_each(std::fs::remove_file)?;
    }
    Systemctl::REAL.run(&["daemon-reload"]).map(drop)
}
