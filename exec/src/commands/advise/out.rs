//! The file of `--out`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use tempfile::NamedTempFile;
use weaver_topology::{ComponentId, Deployment, Report, Topology};

use crate::app::Check;
use crate::base::error::mistake;
use crate::base::file::{Mode, write_file};

pub(super) struct Out {
    path: PathBuf,
    /// Where a draft is checked, so that its relative paths mean the same.
    dir: PathBuf,
}

impl Out {
    /// Finds out before the window whether it can be written.
    pub(super) fn prepare(deployment: &Deployment, path: PathBuf) -> Result<Self> {
        let topology = &deployment.topology;
        let shown = path.display();
        let is_same = |one: &Path, other: &Path| {
            one.canonicalize()
                .is_ok_and(|real| other.canonicalize().is_ok_and(|other| other == real))
        };
        if is_same(&path, topology.path()) {
            let cause = format!(
                "{shown} is the topology that runs, and a node that restarts would take up the moves"
            );
            return Err(mistake(cause, "write to another file"));
        }
        if path.metadata().is_ok_and(|file| file.len() > 0)
            && Topology::read(&path, &mut Report::default()).is_none()
        {
            return Err(mistake(
                format!("{shown} exists, and is not a topology"),
                "write to another file",
            ));
        }
        let dir = std::path::absolute(&path)?.parent().map(Path::to_owned).unwrap_or_default();
        let has_paths = !topology.settings.is_empty()
            || topology.tls().is_some()
            || topology.private_files().next().is_some();
        if has_paths && !is_same(&dir, topology.dir()) {
            return Err(mistake(
                "the topology names other files, by paths from its own directory",
                "write to a file beside it",
            ));
        }
        let out = Self { path, dir };
        out.draft().map(|_| out)
    }

    fn draft(&self) -> Result<NamedTempFile> {
        let draft = tempfile::Builder::new().prefix(".advice-").tempfile_in(&self.dir);
        draft.map_err(|error| {
            mistake(
                format!("cannot write in {}: {}", self.dir.display(), error.kind()),
                "name another directory",
            )
        })
    }

    /// Only if it passes the checks.
    pub(super) fn write(
        self,
        deployment: &Deployment,
        placement: &[Vec<ComponentId>],
    ) -> Result<()> {
        let text = crate::fleet::advice::rewrite::rewrite(deployment, placement)?;
        let mut report = Report::default();
        let draft = self.draft()?;
        std::fs::write(&draft, &text)?;
        Check::default().apply(deployment.config.path(), draft.path(), &mut report);
        if report.has_errors() {
            note!("{} was not written, since it would have these mistakes:", self.path.display());
            return Err(report.into());
        }
        write_file(&self.path, text, Mode::Public)?;
        note!("wrote {}; nothing runs it until you deploy it", self.path.display());
        Ok(())
    }
}
