//! The file of a backup: a tar archive, which any `tar` can open.
//!
//! ```text
//! weaver-backup.json   the `Contents`
//! hosts/NAME/…         each host's state directory
//! sha256               the hash of all bytes before this entry
//! ```
//!
//! Every later version must read it, so a new field needs a default.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ring::digest::{self, SHA256};
use serde::{Deserialize, Serialize};
use weaver_topology::Environment;

const VERSION: u32 = 1;
const CONTENTS: &str = "weaver-backup.json";
/// The last entry, and the two empty blocks that end any tar archive.
const TRAILER: u64 = 4 * 512;

#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    version: u32,
    pub(super) app: String,
    pub(super) environment: Option<Environment>,
    /// In seconds since 1970.
    pub(super) taken: u64,
    pub(super) hosts: Placement,
}

/// For each host, the short names of its components that may have state.
pub(super) type Placement = BTreeMap<String, BTreeSet<String>>;

impl Contents {
    pub(super) fn new(
        app: String,
        environment: Option<Environment>,
        taken: u64,
        hosts: Placement,
    ) -> Self {
        Self { version: VERSION, app, environment, taken, hosts }
    }
}

struct Hashed<W>(W, digest::Context);

impl<W: Write> Write for Hashed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&len| self.1.update(&bytes[..len]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub(super) struct Writer<W: Write>(tar::Builder<Hashed<W>>);

impl<W: Write> Writer<W> {
    pub(super) fn new(to: W, contents: &Contents) -> Result<Self> {
        let mut archive = tar::Builder::new(Hashed(to, digest::Context::new(&SHA256)));
        append_text(&mut archive, CONTENTS, &serde_json::to_string_pretty(contents)?)?;
        Ok(Self(archive))
    }

    /// `state` is a tar archive.
    pub(super) fn add_host(&mut self, host: &str, state: impl Read) -> io::Result<()> {
        copy_entries(state, &mut self.0, |path| Some(dir_of(host).join(path)))
    }

    /// Only this makes it a whole backup.
    pub(super) fn finish(mut self) -> io::Result<W> {
        let hash = self.0.get_ref().1.clone().finish();
        append_hash(&mut self.0, hash)?;
        Ok(self.0.into_inner()?.0)
    }
}

/// A backup that has been found whole.
pub(super) struct Reader {
    file: File,
    pub(super) contents: Contents,
}

impl Reader {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let mut file = weaver_topology::open_regular(path)?;
        let contents =
            read_contents(&file).context("it is no backup of Weaver's, or it is damaged")?;
        ensure!(contents.version <= VERSION, "it is from a later version of Weaver");
        file.rewind()?;
        let mut hashed = Hashed(io::sink(), digest::Context::new(&SHA256));
        let mut bytes = BufReader::with_capacity(1 << 18, &file);
        io::copy(
            &mut bytes.by_ref().take(file.metadata()?.len().saturating_sub(TRAILER)),
            &mut hashed,
        )?;
        let mut expected = tar::Builder::new(Vec::new());
        append_hash(&mut expected, hashed.1.finish())?;
        let mut trailer = Vec::new();
        bytes.read_to_end(&mut trailer)?;
        ensure!(trailer == expected.into_inner()?, "it is cut off or damaged");
        Ok(Self { file, contents })
    }

    /// Writes the states of these hosts to `to`, as one tar archive.
    pub(super) fn extract(&mut self, hosts: &BTreeSet<String>, to: impl Write) -> io::Result<()> {
        self.file.rewind()?;
        let within = |path: &Path| {
            hosts.iter().find_map(|host| Some(path.strip_prefix(dir_of(host)).ok()?.to_owned()))
        };
        let mut archive = tar::Builder::new(to);
        copy_entries(BufReader::new(&self.file), &mut archive, within)?;
        archive.into_inner()?.flush()
    }
}

fn read_contents(file: &File) -> Option<Contents> {
    let mut archive = tar::Archive::new(BufReader::new(file));
    serde_json::from_reader(archive.entries().ok()?.next()?.ok()?.take(1 << 20)).ok()
}

fn dir_of(host: &str) -> PathBuf {
    Path::new("hosts").join(host)
}

/// Copies the entries to which `rename` gives a path.
fn copy_entries<W: Write>(
    from: impl Read,
    to: &mut tar::Builder<W>,
    rename: impl Fn(&Path) -> Option<PathBuf>,
) -> io::Result<()> {
    for entry in tar::Archive::new(from).entries()? {
        let entry = entry?;
        let Some(path) = rename(&entry.path()?) else { continue };
        let mut header = entry.header().clone();
        match entry.link_name()?.map(|target| target.into_owned()) {
            Some(target) => to.append_link(&mut header, path, target)?,
            None => to.append_data(&mut header, path, entry)?,
        }
    }
    Ok(())
}

fn append_hash<W: Write>(archive: &mut tar::Builder<W>, hash: digest::Digest) -> io::Result<()> {
    append_text(
        archive,
        "sha256",
        &String::from_iter(hash.as_ref().iter().map(|byte| format!("{byte:02x}"))),
    )
}

fn append_text<W: Write>(archive: &mut tar::Builder<W>, name: &str, text: &str) -> io::Result<()> {
    let mut header = tar::Header::new_gnu();
    header.set_size(text.len() as u64);
    header.set_mode(0o600);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(1_000_000_000);
    archive.append_data(&mut header, name, text.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_gives_back_each_hosts_files_and_any_cut_or_changed_byte_is_seen() {
        let state = |name: &str| {
            let mut archive = tar::Builder::new(Vec::new());
            append_text(&mut archive, name, "rows").unwrap();
            archive.into_inner().unwrap()
        };
        let long = "d/".repeat(80) + "orders.db";
        let mut writer =
            Writer::new(Vec::new(), &Contents::new("shop".into(), None, 1, Placement::new()))
                .unwrap();
        writer.add_host("h1", &state(&long)[..]).unwrap();
        writer.add_host("h11", &state("other.db")[..]).unwrap();
        let whole = writer.finish().unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        let open = |bytes: &[u8]| {
            std::fs::write(&file, bytes).unwrap();
            Reader::open(file.path())
        };
        let mut extracted = Vec::new();
        open(&whole).unwrap().extract(&["h1".to_owned()].into(), &mut extracted).unwrap();
        assert_eq!(extracted, state(&long));
        for at in (0..whole.len()).step_by(64) {
            let mut changed = whole.clone();
            changed[at] ^= 1;
            assert!(open(&whole[..at]).is_err() && open(&changed).is_err(), "at {at}");
        }
    }
}
