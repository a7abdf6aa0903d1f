//! One certificate's record, in memory and in a file that all processes of the app on a host share.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::sign::CertifiedKey;
use weaver_topology::{Domains, read_regular};

use super::{Challenge, Record};
use crate::os::descriptors::with_reserve;
use crate::transport::lifetime::{Lifetime, now};

/// The methods that touch the file block.
pub struct Store {
    /// The file. Each authority and set of names has its own, so a rollback finds its certificate again.
    path: PathBuf,
    domains: Domains,
    /// What a disk that is full cannot keep is still served from here.
    current: Mutex<Loaded>,
    /// A certificate for an earlier list of names, which is served until there is one for this list.
    stand_in: Option<Loaded>,
}

#[derive(Clone)]
struct Loaded {
    record: Record,
    key: Option<(Arc<CertifiedKey>, Lifetime)>,
}

/// While it lives, no other process on this host orders the certificate, and other hosts are told so.
pub struct Turn {
    _lock: File,
}

impl Loaded {
    /// `None` if its certificate is damaged.
    fn new(record: Record) -> Option<Self> {
        let key = match &record.certificate {
            Some(pair) => Some((pair.load().ok()?, pair.lifetime()?)),
            None => None,
        };
        Some(Self { record, key })
    }

    /// A replica that has failed on its own for long has many revisions, so the certificate counts first.
    fn rank(&self) -> (Option<u64>, u64) {
        (self.key.as_ref().map(|(_, lifetime)| lifetime.begins), self.record.revision)
    }

    /// For how many of `names` it has a certificate that has not expired.
    fn covers(&self, names: &[String]) -> usize {
        let is_valid = self.key.as_ref().is_some_and(|(_, lifetime)| now() <= lifetime.ends);
        names.iter().filter(|name| is_valid && self.record.names.contains(name)).count()
    }
}

impl Store {
    /// Reads what `dir` has for these names from the authority at `directory`.
    pub fn open(dir: &Path, directory: &str, domains: &Domains) -> Self {
        let names = domains.sorted();
        let hash =
            xxhash_rust::xxh3::xxh3_64(format!("{directory} {}", names.join(" ")).as_bytes());
        let others =
            records(dir).filter(|other| other.directory == directory && other.names != names);
        let others = others.filter_map(Loaded::new).filter(|other| other.covers(&names) > 0);
        let stand_in = others.max_by_key(|other| (other.covers(&names), other.rank()));
        let record = Record { directory: directory.to_owned(), names, ..Record::default() };
        let store = Self {
            path: dir.join(format!("{hash:016x}.json")),
            domains: domains.clone(),
            current: Mutex::new(Loaded { record, key: None }),
            stand_in,
        };
        store.refresh();
        store
    }

    /// The names that it is for.
    pub fn domains(&self) -> &Domains {
        &self.domains
    }

    /// The latest record that this process has seen.
    pub fn record(&self) -> Record {
        self.current.lock().record.clone()
    }

    /// When the certificate for exactly these names is valid, if there is one.
    pub fn lifetime(&self) -> Option<Lifetime> {
        self.current.lock().key.as_ref().map(|&(_, lifetime)| lifetime)
    }

    /// What clients are shown.
    pub(crate) fn key(&self) -> Option<Arc<CertifiedKey>> {
        let current = self.current.lock();
        let (key, _) =
            current.key.as_ref().or(self.stand_in.as_ref().and_then(|other| other.key.as_ref()))?;
        Some(Arc::clone(key))
    }

    /// Whether that is valid, and for all the names.
    pub fn is_good(&self) -> bool {
        let current = self.current.lock();
        let shown = self.stand_in.as_ref().filter(|_| current.key.is_none()).unwrap_or(&current);
        shown.covers(self.domains.names()) == self.domains.names().len()
    }

    /// Whether `record` is of the same certificate.
    pub fn is_for(&self, record: &Record) -> bool {
        let own = &self.current.lock().record;
        own.directory == record.directory && own.names == record.names
    }

    /// Takes in what another process on this host has written. Returns whether the file is up to date.
    pub fn refresh(&self) -> bool {
        let stored = read(&self.path).unwrap_or_default();
        self.adopt(&stored);
        let current = &self.current.lock().record;
        current.revision == 0 || *current == stored
    }

    /// Takes in the record of another replica.
    pub fn merge(&self, record: &Record) -> io::Result<()> {
        self.adopt(record);
        if self.refresh() { Ok(()) } else { self.write(|| ()) }
    }

    /// Changes the record. It has changed in memory even if this fails.
    pub fn change(&self, _: &Turn, change: impl FnOnce(&mut Record)) -> io::Result<()> {
        self.write(|| {
            let mut record = self.record();
            change(&mut record);
            record.revision += 1;
            if let Some(changed) = Loaded::new(record) {
                *self.current.lock() = changed;
            }
        })
    }

    fn adopt(&self, record: &Record) {
        let is_news = self.is_for(record) && self.current.lock().record != *record;
        if let Some(other) = is_news.then(|| Loaded::new(record.clone())).flatten() {
            let current = &mut *self.current.lock();
            if other.rank() > current.rank() {
                *current = other;
            }
        }
    }

    fn write(&self, change: impl FnOnce()) -> io::Result<()> {
        let lock = self.open_beside("lock").and_then(|file| file.lock().map(|()| file));
        self.refresh();
        change();
        let _lock = lock?;
        let mut file = self.open_beside("new")?;
        file.set_len(0)?;
        file.write_all(&serde_json::to_vec(&self.record())?)?;
        file.sync_all()?;
        std::fs::rename(self.path.with_extension("new"), &self.path)
    }

    fn open_beside(&self, extension: &str) -> io::Result<File> {
        let dir = self.path.parent().unwrap_or(&self.path);
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600);
        with_reserve(|| options.open(self.path.with_extension(extension)))
    }

    /// Gives the turn to order to the process `incarnation`, unless another on this host has it.
    pub fn take_turn(&self, incarnation: u64) -> io::Result<Option<Turn>> {
        let mut file = self.open_beside("turn")?;
        match file.try_lock() {
            Ok(()) => write!(file, "{incarnation:020}").map(|()| Some(Turn { _lock: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// The process on this host that has the turn, if any.
    pub fn orderer(&self) -> Option<u64> {
        let file = self.open_beside("turn").ok()?;
        // A process that has only just taken it has yet to write its number.
        let holder = || io::read_to_string(&file).ok().and_then(|text| text.parse().ok());
        file.try_lock_shared().is_err().then(|| holder().unwrap_or(0))
    }
}

fn read(path: &Path) -> Option<Record> {
    serde_json::from_slice(&with_reserve(|| read_regular(path)).ok()?).ok()
}

fn records(dir: &Path) -> impl Iterator<Item = Record> + use<> {
    let paths = dir.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| path.extension() == Some("json".as_ref())).filter_map(|path| read(&path))
}

/// A challenge that is open for any of the certificates in `dir`.
pub fn find_challenge(dir: &Path, is_it: impl Fn(&Challenge) -> bool) -> Option<Challenge> {
    // A record whose orderer has crashed keeps its challenges, so the latest attempt comes first.
    let mut records = Vec::from_iter(records(dir));
    records.sort_by_key(|record| std::cmp::Reverse(record.not_before));
    records.into_iter().flat_map(|record| record.challenges).find(is_it)
}
