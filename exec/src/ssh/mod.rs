//! Work on other machines, with the system's ssh and the user's own settings for it.

mod session;

use std::process::Command;

use weaver_topology::SshHost;

use crate::base::shell::quote;

pub(crate) use session::{Session, TIMEOUT, Upload};

/// Has `sh` run `script` on `host`.
pub(crate) fn command(host: &SshHost, script: &str) -> Command {
    let mut ssh = Command::new("ssh");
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
