//! A private cluster of Debian's PostgreSQL.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use crate::{Output, Port, Process, Signal};

/// It refuses to run as root.
const NOBODY: u32 = 65534;

/// A server with an empty database, which trusts any client. It ends when this is dropped.
pub struct Postgres {
    server: Option<Process>,
    url: String,
    _files: (tempfile::TempDir, Port),
}

fn program(name: &str) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest: Option<PathBuf> = versions.map(|version| version.path()).max();
    let mut command =
        Command::new(newest.expect("run tests/postgres/install").join("bin").join(name));
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir("/");
    command
}

impl Postgres {
    /// Starts one on this address of the machine, and waits until it answers.
    pub fn start(host: &str) -> Self {
        // Its user may have no way into `TMPDIR`.
        let (dir, port) = (tempfile::tempdir_in("/tmp").unwrap(), Port::reserve());
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let options =
            ["--no-sync", "--username=notes", "--auth=trust", "--encoding=UTF8", "--no-locale"];
        Output::of(program("initdb").args(options).arg(dir.path())).ok();
        std::fs::write(dir.path().join("pg_hba.conf"), "host all all samenet trust\n").unwrap();
        let mut server = program("postgres");
        server.arg("-D").arg(dir.path()).args(["-F", "-k", "", "-h", host, "-p"]);
        let server = Process::spawn(server.arg(port.number().to_string()));
        server.wait_for("ready to accept connections");
        let url = format!("postgres://notes@{host}:{}/postgres", port.number());
        Self { server: Some(server), url, _files: (dir, port) }
    }

    /// Its `DATABASE_URL`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Runs SQL, and gives a line for each row.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        Output::of(program("psql").args(["-XAtqc", sql, &self.url])).ok().trim().to_owned()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if let Some(server) = self.server.take() {
            // Unlike SIGKILL, this ends its children too.
            server.signal(Signal::QUIT);
            server.wait();
        }
    }
}
