//! Tells, without running a file, whether it is an app that can run here.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use object::read::elf::{FileHeader, ProgramHeader};
use object::{Architecture, BinaryFormat, Endianness, Object, elf};
use weaver_topology::launch;

/// Why a file is not to be run.
pub(crate) enum Flaw {
    Unreadable(io::Error),
    NotAFile,
    NotAProgram,
    NotAnApp,
    Foreign(Platform),
    Version(u8),
    NotExecutable,
    NoLoader(String),
}

type Header = elf::FileHeader64<Endianness>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Platform(BinaryFormat, Architecture);

impl Platform {
    pub(crate) fn of(path: &Path) -> Result<Self, Flaw> {
        // Opening a pipe would wait for its writer.
        if !path.metadata().map_err(Flaw::Unreadable)?.is_file() {
            return Err(Flaw::NotAFile);
        }
        let cache = object::ReadCache::new(File::open(path).map_err(Flaw::Unreadable)?);
        // A full parse reads the symbols, which takes longer than all the rest of a node's start.
        let machine = Header::parse(&cache).and_then(|header| {
            let endian = header.endian()?;
            // These come last, so this fails for a file that was cut off.
            header.section_headers(endian, &cache).map(|_| header.e_machine(endian))
        });
        match machine {
            Ok(elf::EM_X86_64) => return Ok(Self(BinaryFormat::Elf, Architecture::X86_64)),
            Ok(elf::EM_AARCH64) => return Ok(Self(BinaryFormat::Elf, Architecture::Aarch64)),
            _ => {}
        }
        let file = object::File::parse(&cache).map_err(|_| Flaw::NotAProgram)?;
        Ok(Self(file.format(), file.architecture()))
    }

    pub(crate) fn is_linux(self) -> bool {
        self.0 == BinaryFormat::Elf
    }

    pub(super) fn qemu_name(self) -> Option<&'static str> {
        match self {
            Self(BinaryFormat::Elf, Architecture::X86_64) => Some("x86_64"),
            Self(BinaryFormat::Elf, Architecture::Aarch64) => Some("aarch64"),
            _ => None,
        }
    }

    /// The platform of this very program, if that can be told.
    pub(crate) fn own() -> Option<Self> {
        Self::of(&std::env::current_exe().ok()?).ok()
    }
}

impl std::fmt::Display for Platform {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let system = match self.0 {
            BinaryFormat::Elf => "Linux",
            BinaryFormat::MachO => "macOS",
            _ => "Windows",
        };
        write!(f, "{system} on {}", format!("{:?}", self.1).to_lowercase())
    }
}

pub(super) fn verify(path: &Path) -> Result<(), Flaw> {
    let platform = Platform::of(path)?;
    if Platform::own().is_some_and(|here| here != platform) {
        return Err(Flaw::Foreign(platform));
    }
    verify_app(path, "/".as_ref())
}

/// The same, whatever its platform. Its loader may be below `libraries` too.
pub(super) fn verify_app(path: &Path, libraries: &Path) -> Result<(), Flaw> {
    let is_here = |loader: &str| {
        // If this process is emulated, qemu redirects an `open`, but not a `statx`.
        File::open(loader).is_ok() || libraries.join(loader.trim_start_matches('/')).exists()
    };
    match File::open(path).and_then(marked_version).map_err(Flaw::Unreadable)? {
        Some(launch::VERSION) => match loader(path) {
            Some(loader) if !is_here(&loader) => Err(Flaw::NoLoader(loader)),
            _ => rustix::fs::access(path, rustix::fs::Access::EXEC_OK)
                .map_err(|_| Flaw::NotExecutable),
        },
        Some(other) => Err(Flaw::Version(other)),
        None => Err(Flaw::NotAnApp),
    }
}

/// The dynamic loader that a 64-bit ELF file asks for.
fn loader(path: &Path) -> Option<String> {
    let cache = object::ReadCache::new(File::open(path).ok()?);
    let header = Header::parse(&cache).ok()?;
    let endian = header.endian().ok()?;
    let segments = header.program_headers(endian, &cache).ok()?;
    let name = segments.iter().find_map(|segment| segment.interpreter(endian, &cache).ok()?)?;
    Some(str::from_utf8(name).ok()?.to_owned())
}

/// The `N` of the oldest glibc 2.N that a 64-bit ELF file runs with, if it needs one.
pub(crate) fn least_glibc(path: &Path) -> Option<u32> {
    let cache = object::ReadCache::new(File::open(path).ok()?);
    let header = Header::parse(&cache).ok()?;
    let endian = header.endian().ok()?;
    let sections = header.sections(endian, &cache).ok()?;
    let (mut libraries, link) = sections.gnu_verneed(endian, &cache).ok()??;
    let names = sections.strings(endian, &cache, link).ok()?;
    let mut least = None;
    while let Some((_, mut versions)) = libraries.next().ok()? {
        while let Some(version) = versions.next().ok()? {
            let name = str::from_utf8(version.name(endian, names).ok()?).ok()?;
            let minor =
                name.strip_prefix("GLIBC_2.").and_then(|rest| rest.split('.').next()?.parse().ok());
            // The loader goes on without a weak one.
            least = least
                .max(minor.filter(|_| !version.vna_flags.get(endian).contains(elf::VER_FLG_WEAK)));
        }
    }
    least
}

/// The byte after the marker, if the file has that.
fn marked_version(mut file: File) -> io::Result<Option<u8>> {
    let marker = launch::marker(std::hint::black_box(launch::MARKER_BACKWARDS), 0);
    let finder = memchr::memmem::Finder::new(&marker[..marker.len() - 1]);
    let mut window = Vec::new();
    while file.by_ref().take(1 << 17).read_to_end(&mut window)? > 0 {
        if let Some(&version) =
            finder.find(&window).and_then(|at| window.get(at + marker.len() - 1))
        {
            return Ok(Some(version));
        }
        window.drain(..window.len().saturating_sub(marker.len()));
    }
    Ok(None)
}

impl Flaw {
    /// The cause and the remedy.
    pub(crate) fn explain(&self, path: &Path) -> (String, String) {
        const OWN: &str = "name the program whose `main` calls `weavelet::App::run`";
        let (cause, remedy) = match self {
            Self::Unreadable(error) if error.kind() == io::ErrorKind::NotFound => (
                "does not exist".to_owned(),
                "build it, or correct the path, which is relative to this file",
            ),
            Self::Unreadable(error) => {
                (format!("cannot be read: {error}"), "let this user read and run it")
            }
            Self::NotAFile => ("is not a file".to_owned(), OWN),
            Self::NotAProgram => {
                ("is not a compiled program, and so not a weavelet app".to_owned(), OWN)
            }
            Self::NotAnApp => ("is not a weavelet app, so it was not run".to_owned(), OWN),
            Self::Foreign(platform) => {
                let own = Platform::own().map(|here| here.to_string()).unwrap_or_default();
                (
                    format!("is built for {platform}, but this machine is {own}"),
                    "run this where the binary can run, or build it for this machine; to check, render or deploy it from here, install qemu-user",
                )
            }
            Self::Version(version) if *version > launch::VERSION => (
                "is built with a newer version of weavelet than this `weaver` can start".to_owned(),
                "install a newer `weaver`",
            ),
            Self::Version(_) => (
                "is built with an older version of weavelet than this `weaver` can start"
                    .to_owned(),
                "update weavelet, and build it again",
            ),
            Self::NoLoader(loader) => (
                format!("needs the loader {loader}, which this machine lacks"),
                "build it for this system, or link it statically",
            ),
            Self::NotExecutable => ("is not executable".to_owned(), "run `chmod +x` on it"),
        };
        (format!("the binary {} {cause}", path.display()), remedy.to_owned())
    }
}
