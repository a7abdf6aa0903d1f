//! Sees to it that a deploy brings the hosts their own authority, and no other deployment's.

use std::path::Path;

use anyhow::Result;
use weaver_topology::{Pki, TlsChoice, TlsDir, Topology};

use super::Job;
use crate::app::{pki, release};
use crate::base::error::mistake;

pub(super) fn hash_of(path: &Path) -> Option<String> {
    weaver_topology::read_regular(path).ok().map(|bytes| release::hash(&bytes))
}

/// Whether the authority with this hash is in `dir`, or has been replaced there.
fn has(dir: &TlsDir, authority: &str) -> bool {
    let mut all = pki::replaced_authorities(dir).chain([dir.authority()]);
    dir.authority().cert.exists()
        && all.any(|files| hash_of(&files.cert).as_deref() == Some(authority))
}

/// Whether the topology's certificates are there, and are known to be no other deployment's.
pub(super) fn is_settled(topology: &Topology) -> bool {
    let is_claimed = |pki: &Pki| pki.top.0 != topology.tls_dir.0 || pki.owner().is_some();
    topology.tls_dir.authority().cert.exists() && topology.pki.as_ref().is_none_or(is_claimed)
}

/// Refuses to give the hosts another authority than `theirs` by accident.
pub(super) fn check(job: &Job, topology: &Topology, theirs: Option<&str>) -> Result<()> {
    let dir = &topology.tls_dir.value;
    // A deployment moves within `pki` when it stops sharing its keys, or gets another name.
    let tops = topology.pki.iter().map(|pki| pki.top.clone());
    let below = tops.clone().flat_map(|top| top.0.read_dir()).flatten().flatten();
    let mut dirs = below.map(|entry| TlsDir(entry.path())).chain(tops).chain([dir.clone()]);
    let is_known = theirs.is_none_or(|theirs| dirs.any(|dir| has(&dir, theirs)));
    if is_known || job.allows_new_authority() || topology.tls_choice == TlsChoice::Off {
        return Ok(());
    }
    let own = dir.authority().cert;
    let cause = if own.exists() {
        format!("the hosts' certificates are from another authority than {}", own.display())
    } else {
        format!("the hosts' certificates are from an authority that is not in {}", dir.0.display())
    };
    let remedy = format!(
        "copy that directory from where the app was last deployed; or, to replace the authority, {}",
        job.switch("new-authority")
    );
    Err(mistake(cause, remedy))
}

/// Decides whose the files directly in `pki` are, where that is not recorded, or where they were the
/// topology's under its `former` name. `theirs` is the hosts' authority.
pub(super) fn settle(
    topology: &Topology,
    theirs: Option<&str>,
    former: Option<&str>,
) -> Result<()> {
    let pki = topology.pki.as_ref().filter(|pki| pki.top.authority().cert.exists());
    let Some(pki) = pki.filter(|_| topology.environment.is_none()) else { return Ok(()) };
    let is_in_use = theirs.is_some_and(|theirs| has(&pki.top, theirs));
    match pki.owner() {
        Some(owner)
            if is_in_use && former.is_some_and(|path| Path::new(path).ends_with(&owner)) =>
        {
            pki::claim(pki, topology)
        }
        None if is_in_use && pki.top.0 == topology.tls_dir.0 => pki::claim(pki, topology),
        _ => pki::settle_owner(topology),
    }
}
