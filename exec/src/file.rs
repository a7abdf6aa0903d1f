//! Files that others may be reading.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};

/// Who may do what with a file. Ansible gets it in octal.
#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(into = "String")]
#[repr(u32)]
pub(crate) enum Mode {
    Private = 0o600,
    Public = 0o644,
    Program = 0o755,
}

impl From<Mode> for String {
    fn from(mode: Mode) -> Self {
        format!("{:04o}", mode as u32)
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
