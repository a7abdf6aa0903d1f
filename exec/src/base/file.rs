//! Files that others may be reading.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};

/// Who may do what with a file.
#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
#[repr(u32)]
pub(crate) enum Mode {
    Private = 0o600,
    Public = 0o644,
    Program = 0o755,
}

impl Mode {
    pub(crate) fn octal(self) -> String {
        format!("{:04o}", self as u32)
    }
}

/// Writes a file in one step, so that no reader and no crash sees half of it.
pub(crate) fn write_file(path: &Path, contents: impl AsRef<[u8]>, mode: Mode) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let path = std::path::absolute(path)?;
        let dir = path.parent().unwrap_or(&path);
        std::fs::create_dir_all(dir)?;
        let mut file = tempfile::Builder::new().prefix(".weaver-").tempfile_in(dir)?;
        file.write_all(contents.as_ref())?;
        file.as_file().set_permissions(Permissions::from_mode(mode as u32))?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        // A rollout's next step relies on the rename. Some file systems cannot sync a directory.
        let _ = File::open(dir).and_then(|dir| dir.sync_all());
        Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// A temporary directory that only this user can look into.
pub(crate) fn private_dir() -> Result<tempfile::TempDir> {
    let dir = tempfile::Builder::new()
        .prefix("weaver-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir();
    dir.context("cannot make a temporary directory")
}
