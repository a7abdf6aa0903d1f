//! What one host lacks of a release, and nothing more.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use weaver_topology::TlsDir;

use super::authority::hash_of;
use super::source::Source;
use crate::app::release::share;
use crate::app::release::{self, File};
use crate::base::file::Mode;
use crate::hosts::host::{ARCHIVE_KEYS, ARCHIVE_RELEASE, ARCHIVE_SECRETS};
use crate::hosts::order::{Facts, Wanted};

/// The files of an archive. A rollback has no `source`, and needs `pki` only for keys that are gone.
pub(super) fn lacking(
    facts: &Facts,
    wanted: &Wanted,
    source: Option<&Source>,
    pki: &TlsDir,
) -> Result<Vec<File>> {
    let has_release = facts.releases.contains(&wanted.release);
    let mut files = match source {
        Some(source) => of_release(source, facts, wanted, has_release)?,
        None if has_release && facts.lacking_secrets.is_empty() => Vec::new(),
        None => bail!(
            "{} does not have the release {}, or no longer has its secrets; deploy that from its sources, or leave the host out",
            facts.name,
            wanted.release
        ),
    };
    let Some(authority) = &wanted.authority else { return Ok(files) };
    for node in &wanted.nodes {
        let own = pki.node(node);
        let is_there = |path: &PathBuf| {
            let theirs = path.file_name().and_then(|name| facts.certificates.get(name.to_str()?));
            theirs.is_some() && (source.is_none() || theirs == hash_of(path).as_ref())
        };
        if is_there(&own.ca) && is_there(&own.cert) {
            continue;
        }
        ensure!(
            own.key.exists() && hash_of(&own.ca).as_ref() == Some(authority),
            "{} lacks the key of node `{node}`, and it is not in {} either; deploy that release from its sources",
            facts.name,
            pki.0.display()
        );
        for (source, mode) in
            [(own.ca, Mode::Public), (own.cert, Mode::Public), (own.key, Mode::Private)]
        {
            files.push(File {
                path: Path::new(ARCHIVE_KEYS).join(source.file_name().unwrap_or_default()),
                source,
                mode,
                text: None,
            });
        }
    }
    Ok(files)
}

fn of_release(
    source: &Source,
    facts: &Facts,
    wanted: &Wanted,
    has_release: bool,
) -> Result<Vec<File>> {
    let secrets: BTreeSet<&String> = if has_release {
        facts.lacking_secrets.iter().collect()
    } else {
        wanted.nodes.iter().filter_map(|node| source.secrets.get(node)).flatten().collect()
    };
    let place = |file: &File| match file.path.strip_prefix(release::CREDENTIALS) {
        // An archive with one of these is kept in memory, so they follow once the large one has arrived.
        Ok(_) if file.is_output() && !has_release => None,
        Ok(name) => secrets
            .iter()
            .any(|secret| name == Path::new(secret))
            .then(|| Path::new(ARCHIVE_SECRETS).join(name)),
        // The host takes its agent for the release's `weaver`.
        Err(_) => (!has_release && file.path != Path::new(release::CLI))
            .then(|| Path::new(ARCHIVE_RELEASE).join(&file.path)),
    };
    let share = share::of_nodes(&source.files, &source.literals, &wanted.nodes)?;
    Ok(share.into_iter().filter_map(|file| Some(File { path: place(&file)?, ..file })).collect())
}
