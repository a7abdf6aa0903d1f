//! An app's units on this host. The unit files are the record of what is installed.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::file::{Mode, write_file};
use crate::rollout::Service;
use crate::units::{Names, Units};

const DIR: &str = "/etc/systemd/system";
const RECORD: &str = "\n[X-Weaver]\nRecord=";

pub(super) fn systemctl(args: &[&str]) -> Result<String> {
    let output = Command::new("systemctl").args(args).output().context("cannot run systemctl")?;
    ensure!(
        output.status.success(),
        "systemctl {} failed: {}",
        args.join(" "),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Also sets the unit's count of restarts to 0.
pub(super) fn forget_failures(unit: &str) {
    // It fails for a unit that systemd has not loaded, which has none.
    let _ = systemctl(&["reset-failed", unit]);
}

pub(super) fn properties(unit: &str) -> Result<BTreeMap<String, String>> {
    let shown =
        systemctl(&["show", "--property=ActiveState,SubState,StatusText,NRestarts,MainPID", unit])?;
    Ok(shown
        .lines()
        .filter_map(|line| line.split_once('='))
        .map(|(key, value)| (key.to_owned(), value.to_owned()))
        .collect())
}

pub(super) fn last_lines(unit: &str) -> String {
    // A node's last words may not have reached the journal's files yet.
    let _ = Command::new("journalctl").arg("--sync").output();
    let output = Command::new("journalctl")
        .args(["--unit", unit, "--lines=25", "--no-pager", "--quiet"])
        .output();
    output.map(|output| String::from_utf8_lossy(&output.stdout).into_owned()).unwrap_or_default()
}

/// What is appended to a service's unit. systemd ignores a section whose name starts with `X-`.
pub(super) fn record(service: &Service) -> Result<String> {
    Ok(format!("{RECORD}{}\n", serde_json::to_string(service)?))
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
        if let Some((_, record)) =
            std::fs::read_to_string(Path::new(DIR).join(unit))?.split_once(RECORD)
        {
            services.push(
                serde_json::from_str(record)
                    .with_context(|| format!("cannot read the record in {unit}"))?,
            );
        }
    }
    Ok(services)
}

pub(super) fn write(units: &Units) -> Result<()> {
    // Sockets first, so that no service ever names one that is missing.
    let (sockets, others): (Vec<_>, Vec<_>) =
        units.iter().partition(|(unit, _)| unit.ends_with(".socket"));
    sockets
        .into_iter()
        .chain(others)
        .try_for_each(|(unit, text)| write_file(&Path::new(DIR).join(unit), text, Mode::Public))
}

/// Stops the units, all at once, and deletes them.
pub(super) fn remove(units: &[String]) -> Result<()> {
    let units: Vec<&str> = units.iter().map(String::as_str).collect();
    if !units.is_empty() {
        systemctl(&[&["stop"], &*units].concat())?;
        units.iter().for_each(|unit| forget_failures(unit));
    }
    units.iter().try_for_each(|unit| Ok(std::fs::remove_file(Path::new(DIR).join(unit))?))
}

pub(super) fn remove_unused_sockets(names: &Names) -> Result<()> {
    let services = services(names)?;
    let is_unused = |unit: &String| {
        unit.ends_with(".socket") && !services.iter().any(|service| service.sockets.contains(unit))
    };
    remove(&installed(names)?.into_iter().filter(is_unused).collect::<Vec<_>>())
}

/// Has the target want the installed services, or removes it if there are none, and tells systemd.
pub(super) fn reload(names: &Names) -> Result<()> {
    let services: Vec<String> = services(names)?
        .iter()
        .map(|service| names.service(&service.node, Some(service.slot)))
        .collect();
    let (shared, target) = (names.shared_units(&services), names.target());
    if !services.is_empty() {
        write(&shared)?;
        systemctl(&["enable", "--no-reload", &target])?;
    } else {
        if Path::new(DIR).join(&target).exists() {
            systemctl(&["disable", "--now", "--no-reload", &target])?;
        }
        let present =
            shared.keys().map(|unit| Path::new(DIR).join(unit)).filter(|path| path.exists());
        present.into_iter().try_for_each(std::fs::remove_file)?;
    }
    systemctl(&["daemon-reload"]).map(drop)
}
