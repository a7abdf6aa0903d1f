//! Keeps every node running in the foreground, and stops them in order.

mod console;
mod process;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use backon::{BackoffBuilder, ExponentialBuilder};
use futures_util::future::join_all;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use weaver_topology::launch::Addresses;
use weaver_topology::{EXIT_CONFIG, count};

use crate::base::error::Exit;
use crate::base::runtime::StopRequests;

pub(crate) use console::Console;
pub(crate) use process::{LOGGED_IN, Remote, Supervised};

const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Before each restart of a node. They begin anew after a process that has outlasted the longest.
const RESTART_PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(LONGEST_PAUSE)
    .without_max_times();

struct Supervisor<'a> {
    members: &'a [Supervised<'a>],
    console: &'a Console,
    /// For each member, where it listens, once it has been ready.
    ready: RefCell<Vec<Option<Addresses>>>,
    /// For each member: asks it to stop, and says that it has.
    tokens: Vec<(CancellationToken, CancellationToken)>,
    ending: CancellationToken,
    code: RefCell<u8>,
}

/// Runs `tasks` one after the other, and then keeps `members` running. It stops them once `ending` is
/// cancelled, which it also does itself.
pub(crate) async fn run(
    tasks: &[Supervised<'_>],
    members: &[Supervised<'_>],
    console: &Console,
    drain_timeout: Duration,
    stop_requests: &mut StopRequests,
    ending: &CancellationToken,
) -> Result<()> {
    run_tasks(tasks, console, stop_requests).await?;
    run_members(members, console, drain_timeout, stop_requests, ending).await
}

/// Asks for a stop at the operator's first request, and returns at the second.
async fn interrupted(
    stop_requests: &mut StopRequests,
    console: &Console,
    stop: &CancellationToken,
) {
    stop_requests.next().await;
    console.say("stopping; press Ctrl-C to kill");
    stop.cancel();
    stop_requests.next().await;
}

/// This command's exit code, given that of a process that has failed.
fn failure_code(code: Option<i32>) -> u8 {
    if code == Some(EXIT_CONFIG.into()) { EXIT_CONFIG } else { 1 }
}

async fn run_tasks(
    tasks: &[Supervised<'_>],
    console: &Console,
    stop_requests: &mut StopRequests,
) -> Result<()> {
    for task in tasks {
        let label = &task.label;
        let stop = CancellationToken::new();
        let status = tokio::select! {
            status = task.run(console, &stop, |_| {}) => status?,
            () = interrupted(stop_requests, console, &stop) => return Err(Exit(1).into()),
        };
        if !status.success() || stop.is_cancelled() {
            console.say(&format!(
                "the task `{label}` has not succeeded ({status}), so no node was started"
            ));
            return Err(Exit(failure_code(status.code())).into());
        }
    }
    Ok(())
}

async fn run_members(
    members: &[Supervised<'_>],
    console: &Console,
    drain_timeout: Duration,
    stop_requests: &mut StopRequests,
    ending: &CancellationToken,
) -> Result<()> {
    let supervisor = Supervisor {
        members,
        console,
        ready: RefCell::new(vec![None; members.len()]),
        tokens: members.iter().map(|_| Default::default()).collect(),
        ending: ending.clone(),
        code: RefCell::new(0),
    };
    let stop = async {
        supervisor.ending.cancelled().await;
        supervisor.stop_in_order(drain_timeout + Duration::from_secs(5)).await;
    };
    // Dropping the first branch kills what is left.
    tokio::select! {
        biased;
        _ = join_all((0..members.len()).map(|index| supervisor.keep_running(index))) => {}
        () = stop => supervisor.fail(1),
        () = interrupted(stop_requests, console, &supervisor.ending) => supervisor.fail(1),
    }
    match supervisor.code.take() {
        0 => Ok(()),
        code => Err(Exit(code).into()),
    }
}

impl Supervisor<'_> {
    fn fail(&self, code: u8) {
        self.code.replace_with(|&mut earlier| if earlier == 0 { code } else { earlier });
        self.ending.cancel();
    }

    /// Returns only if some node has not stopped in time.
    async fn stop_in_order(&self, timeout: Duration) {
        let mut all_stopped = true;
        for order in self.members.iter().map(|member| member.order).collect::<BTreeSet<_>>() {
            let turn =
                self.members.iter().zip(&self.tokens).filter(|(member, _)| member.order == order);
            let stops = turn.map(|(_, (stop, stopped))| {
                stop.cancel();
                stopped.cancelled()
            });
            all_stopped &= tokio::time::timeout(timeout, join_all(stops)).await.is_ok();
        }
        if all_stopped {
            std::future::pending().await
        }
    }

    async fn keep_running(&self, index: usize) {
        let member = &self.members[index];
        let (stop, stopped) = &self.tokens[index];
        let label = &member.label;
        let mut pauses = RESTART_PAUSES.build();
        let _stopped = stopped.drop_guard_ref();
        while !self.ending.is_cancelled() {
            let since = Instant::now();
            let ended =
                member.run(self.console, stop, |addresses| self.on_ready(index, addresses)).await;
            let is_ending = self.ending.is_cancelled();
            let was_ready = self.ready.borrow()[index].is_some();
            let (code, status) = match ended {
                Ok(status) => (status.code(), status.to_string()),
                Err(error) => (None, format!("{error:#}")),
            };
            if code == Some(0) && (is_ending || was_ready) {
                if !is_ending {
                    self.console.say(&format!("node `{label}` has finished"));
                }
                return self.ending.cancel();
            }
            // A node that has worked may work again, when its binary has been rebuilt or its files mended.
            if is_ending || !was_ready {
                self.console.say(&format!("node `{label}` failed ({status})"));
                return self.fail(failure_code(code));
            }
            if since.elapsed() > LONGEST_PAUSE {
                pauses = RESTART_PAUSES.build();
            }
            let pause =
                Duration::from_millis(pauses.next().unwrap_or(LONGEST_PAUSE).as_millis() as u64);
            self.console
                .say(&format!("node `{label}` ended ({status}); restarting it in {pause:?}"));
            self.ending.run_until_cancelled(tokio::time::sleep(pause)).await;
        }
    }

    fn on_ready(&self, index: usize, addresses: Addresses) {
        let mut ready = self.ready.borrow_mut();
        if ready[index].replace(addresses).is_some() || ready.iter().any(Option::is_none) {
            return;
        }
        let mut urls = BTreeSet::new();
        for (member, addresses) in self.members.iter().zip(ready.iter().flatten()) {
            for (name, address) in &addresses.listeners {
                let host = member.remote.as_ref().map(|remote| remote.host.as_str());
                let port = address.port();
                let scheme = if member.secure.contains(name) { "https" } else { "http" };
                urls.insert(match host {
                    _ if address.ip().is_unspecified() => {
                        format!("  {name}: {scheme}://{}:{port}", host.unwrap_or("localhost"))
                    }
                    Some(host) if address.ip().is_loopback() => {
                        format!("  {name}: {scheme}://{address} on {host}")
                    }
                    _ => format!("  {name}: {scheme}://{address}"),
                });
            }
        }
        let lines =
            [format!("ready: {}", count(self.members.len(), "node"))].into_iter().chain(urls);
        say!("{}", lines.collect::<Vec<_>>().join("\n"));
    }
}
