//! A value that is made from files, and made again when they change.

use std::io::Read;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use weaver_topology::credential;

type Parse<T, const N: usize> = Box<dyn Fn(&[Vec<u8>; N]) -> Result<T, String> + Send + Sync>;

pub(crate) struct Reloading<T, const N: usize> {
    /// Each with the credential that stands in for it.
    files: [(PathBuf, String); N],
    parse: Parse<T, N>,
    current: Mutex<Current<T, N>>,
}

struct Current<T, const N: usize> {
    value: T,
    /// The files as last read, usable or not, so that each change is reported once.
    contents: Result<[Vec<u8>; N], String>,
    read_at: Instant,
}

impl<T: Clone, const N: usize> Reloading<T, N> {
    pub(crate) fn load(
        files: [(PathBuf, String); N],
        parse: impl Fn(&[Vec<u8>; N]) -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Self, String> {
        let contents = read_all(&files)?;
        let current =
            Current { value: parse(&contents)?, contents: Ok(contents), read_at: Instant::now() };
        Ok(Self { files, parse: Box::new(parse), current: Mutex::new(current) })
    }

    /// The value of the latest files that were usable.
    pub(crate) fn get(&self) -> T {
        let mut current = self.current.lock();
        if current.read_at.elapsed() >= Duration::from_millis(250) {
            current.read_at = Instant::now();
            let contents = read_all(&self.files);
            if contents != current.contents {
                match contents.as_ref().map_err(String::clone).and_then(&self.parse) {
                    Ok(value) => {
                        tracing::info!("loaded the changed TLS files");
                        current.value = value;
                    }
                    Err(cause) => tracing::warn!("keeping the old TLS files: {cause}"),
                }
                current.contents = contents;
            }
        }
        current.value.clone()
    }
}

fn read_all<const N: usize>(files: &[(PathBuf, String); N]) -> Result<[Vec<u8>; N], String> {
    let mut contents = [const { Vec::new() }; N];
    for ((path, name), bytes) in files.iter().zip(&mut contents) {
        credential::open(path, name)
            .and_then(|file| file.take(1 << 20).read_to_end(bytes))
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    }
    Ok(contents)
}
