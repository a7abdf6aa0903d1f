//! Work on other machines, with the system's ssh and the user's own settings for it.

mod session;
mod tunnels;

use std::process::Command;

use tokio::sync::Semaphore;
use weaver_topology::SshHost;

use crate::base::shell::quote;

pub(crate) use session::{Session, TIMEOUT, Upload};
pub(crate) use tunnels::Tunnels;

/// What ssh ends with for an error of its own. Any other code is from the host.
pub(crate) const FAILED: i32 = 255;

/// By default sshd drops some of the logins beyond ten at once, and all hosts may be behind one jump host.
pub(crate) static LOGINS: Semaphore = Semaphore::const_new(8);

/// Has `sh` run `script` on `host`.
pub(crate) fn command(host: &SshHost, script: &str) -> Command {
    with_options(host, &[], script)
}

/// A script that has root's `sh` run with these arguments.
pub(crate) fn as_root(arguments: &str) -> String {
    format!(
        r#"if [ "$(id -u)" = 0 ]; then exec sh {arguments}; fi
if sudo -n sh -c :; then exec sudo -n sh {arguments}; fi
echo "log in as root, or let $(id -un) use sudo with no password" >&2; exit 1"#
    )
}

/// Of two options that contradict each other, ssh takes the first.
fn with_options(host: &SshHost, options: &[String], script: &str) -> Command {
    let mut ssh = Command::new("ssh");
    ssh.args(options);
    // Several run at once, in the background, where none could ask for a password.
    for option in
        ["BatchMode=yes", "ConnectTimeout=10", "ServerAliveInterval=3", "ServerAliveCountMax=3"]
    {
        ssh.args(["-o", option]);
    }
    // The login's own shell may be any.
    ssh.args(["-T", "--", &host.to_string(), &format!("exec sh -c {}", quote(script))]);
    ssh
}
