//! Runs a task on a host, with its input, its output and its exit code passed through.

use std::io;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, bail};
use rustix::process::{Signal, kill_process};
use weaver_topology::{SshHost, suggest};

use super::agent::{Agents, Exchange};
use super::operation::{Operation, TaskRun};
use super::units::Names;
use crate::app::pki;
use crate::base::error::{Exit, mistake};
use crate::base::shell::quote;
use crate::ssh;

const SAME_KEYSTROKE: Duration = Duration::from_millis(250);

pub(crate) fn run(agents: &Agents, host: &SshHost, name: String, args: Vec<String>) -> Result<()> {
    let logins = agents.topology.logins();
    let Some(&known) = logins.iter().find(|login| login.host == host.host) else {
        let hint = suggest(host.name(), logins.iter().map(|login| login.name()));
        return Err(mistake(format!("no node runs on {}", host.name()), hint));
    };
    let login = if host.user.is_some() { host } else { known };
    let agent = agents.at(login)?;
    let signals = weavelet_wire::os::signals::stop_requests()?;
    let task = TaskRun { name, args, keys: pki::lend(&agents.topology.tls_dir) };
    let Exchange { mut input, mut output, ssh } = agent.begin(Operation::Task(task))?;
    let units = Names::of_run(&agents.run.id);
    let stop = ssh::as_root(&format!(
        "-c {}",
        quote(&format!("systemctl kill --kill-who=main --signal=SIGINT '{units}'"))
    ));
    let host = login.clone();
    let connection = ssh.pid();
    let (interrupt, interrupted) = mpsc::channel();
    std::thread::spawn(move || {
        for signal in signals {
            let _ = interrupt.send(());
            // A terminal that is closed, or a job that is ended, is one more way to lose the connection.
            if signal != Signal::INT.as_raw() {
                let _ = kill_process(connection, Signal::KILL);
                return;
            }
            // The task's input may be stuck behind what it has not read, so this takes another way.
            let _ = ssh::command(&host, &stop).stdin(Stdio::null()).stdout(Stdio::null()).status();
        }
    });
    std::thread::spawn(move || {
        io::copy(&mut io::stdin(), &mut input)?;
        // Ctrl-C also ends a program that writes the input, which the task must not then take for whole.
        if interrupted.recv_timeout(SAME_KEYSTROKE).is_ok() { Ok(()) } else { input.finish() }
    });
    // The task goes on even if nothing reads its output any more.
    if io::copy(&mut output, &mut io::stdout()).is_err() {
        io::copy(&mut output, &mut io::sink())?;
    }
    match ssh.wait()?.code() {
        Some(0) => Ok(()),
        Some(ssh::FAILED) | None => bail!(
            "the connection was lost, but the task goes on; `journalctl -t weaver-{}` on {login} will have the rest of its output",
            agents.run.id
        ),
        Some(code) => Err(Exit(code as u8).into()),
    }
}
