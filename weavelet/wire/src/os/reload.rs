//! A value that is made from files, and made again when they change.

use std::io::Read;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use weaver_topology::{Invalid, credential};

type Parse<T, const N: usize> = Box<dyn Fn(&[Vec<u8>; N]) -> Result<T, Invalid> + Send + Sync>;

pub(crate) struct Reloading<T, const N: usize> {
    /// Each with the credential that stands in for it.
    files: [(PathBuf, String); N],
    parse: Parse<T, N>,
    /// What is wrong with a value at this time.
    flaw: fn(&T) -> Option<&'static str>,
    current: Mutex<Current<T, N>>,
}

struct Current<T, const N: usize> {
    value: T,
    /// The value of the latest files, while it has a flaw and `value` has none.
    waiting: Option<T>,
    /// The files as last read, usable or not, so that each change is reported once.
    contents: Result<[Vec<u8>; N], Invalid>,
    read_at: Instant,
}

impl<T: Clone, const N: usize> Reloading<T, N> {
    pub(crate) fn load(
        files: [(PathBuf, String); N],
        parse: impl Fn(&[Vec<u8>; N]) -> Result<T, Invalid> + Send + Sync + 'static,
    ) -> Result<Self, Invalid> {
        let contents = read_all(&files)?;
        let current = Current {
            value: parse(&contents)?,
            waiting: None,
            contents: Ok(contents),
            read_at: Instant::now(),
        };
        Ok(Self { files, parse: Box::new(parse), flaw: |_| None, current: Mutex::new(current) })
    }

    /// Keeps a value with a flaw from replacing one with none.
    pub(crate) fn unless_flawed(self, flaw: fn(&T) -> Option<&'static str>) -> Self {
        Self { flaw, ..self }
    }

    /// The value of the latest files that were usable.
    pub(crate) fn get(&self) -> T {
        let mut current = self.current.lock();
        if current.read_at.elapsed() >= Duration::from_millis(250) {
            current.read_at = Instant::now();
            let contents = read_all(&self.files);
            if contents != current.contents {
                let parsed = contents.as_ref().map_err(Invalid::clone).and_then(&self.parse);
                let cause = parsed.as_ref().map_or_else(
                    |invalid| Some(&*invalid.cause),
                    |new| self.objection(new, &current.value),
                );
                cause.inspect(|cause| tracing::warn!("keeping the old TLS files: {cause}"));
                (current.contents, current.waiting) = (contents, parsed.ok());
            }
            let Current { value, waiting, .. } = &mut *current;
            if let Some(new) = waiting.take_if(|new| self.objection(new, value).is_none()) {
                tracing::info!("loaded the changed TLS files");
                *value = new;
            }
        }
        current.value.clone()
    }

    fn objection(&self, new: &T, old: &T) -> Option<&'static str> {
        (self.flaw)(new).filter(|_| (self.flaw)(old).is_none())
    }
}

fn read_all<const N: usize>(files: &[(PathBuf, String); N]) -> Result<[Vec<u8>; N], Invalid> {
    let mut contents = [const { Vec::new() }; N];
    for ((path, name), bytes) in files.iter().zip(&mut contents) {
        super::descriptors::with_reserve(|| credential::open(path, name))
            .and_then(|file| file.take(1 << 20).read_to_end(bytes))
            .map_err(|error| {
                Invalid::new(
                    format!("cannot read {}: {error}", path.display()),
                    "put it where this user may read it",
                )
            })?;
    }
    Ok(contents)
}
