//! qemu-user, with which an app for other hosts can describe itself here.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::binary::{self, Flaw, Platform};

pub(super) struct Emulator {
    program: PathBuf,
    /// Where Debian's cross compilers keep the other architecture's libraries.
    libraries: PathBuf,
}

impl Emulator {
    /// Checks `binary` as if this machine were its own. `None` if it is.
    pub(super) fn find(binary: &Path) -> Result<Option<Self>, Flaw> {
        let platform = match binary::verify(binary) {
            Err(Flaw::Foreign(platform)) => platform,
            verdict => return verdict.map(|()| None),
        };
        let emulator = Self::of(platform).ok_or(Flaw::Foreign(platform))?;
        binary::verify_app(binary, &emulator.libraries).map(|()| Some(emulator))
    }

    fn of(platform: Platform) -> Option<Self> {
        let name = platform.qemu_name()?;
        let path = std::env::var_os("PATH")?;
        let mut programs = std::env::split_paths(&path)
            .flat_map(|dir| ["", "-static"].map(|end| dir.join(format!("qemu-{name}{end}"))));
        let libraries = std::env::var_os("QEMU_LD_PREFIX").map(PathBuf::from);
        Some(Self {
            program: programs.find(|program| program.is_file())?,
            libraries: libraries.unwrap_or_else(|| format!("/usr/{name}-linux-gnu").into()),
        })
    }

    pub(super) fn command(&self, binary: &Path) -> Command {
        let mut command = Command::new(&self.program);
        command.arg("-L").arg(&self.libraries).arg(binary);
        command
    }
}
