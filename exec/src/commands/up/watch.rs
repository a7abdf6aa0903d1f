//! `weaver up --watch`.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use weaver_topology::{Config, Deployment, Report, Topology};

use crate::app::Check;
use crate::base::error::Exit;
use crate::base::runtime::attend;
use crate::commands::args::Files;
use crate::local::processes::Local;
use crate::local::sockets::Sockets;
use crate::local::sockets::check_node_ports;

/// The files are looked at this often, and must be the same twice, so that a linker has finished.
const POLL: Duration = Duration::from_millis(200);

type Stamps = Vec<Option<(u64, u64, i64, i64)>>;

struct Watcher {
    files: Files,
    paths: Vec<PathBuf>,
    /// As they were before the last check.
    checked: Stamps,
}

impl Watcher {
    fn stamps(&self) -> Stamps {
        let stamp =
            |file: std::fs::Metadata| (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        self.paths.iter().map(|path| path.metadata().ok().map(stamp)).collect()
    }

    /// Also finds out which files count now. Files with mistakes still name them.
    fn check(&mut self, check: &Check<'_>) -> Result<Deployment> {
        let (Files { config, topology }, mut unheeded) = (&self.files, Report::default());
        self.paths = vec![config.clone(), topology.clone()];
        let settings = Topology::read(topology, &mut unheeded)
            .map(|topology| topology.settings)
            .unwrap_or_default();
        if let Some(mut config) = Config::read(config, &mut unheeded) {
            config.lay(&settings, &mut unheeded);
            self.paths.extend(
                config
                    .private_files()
                    .filter(|file| file.command.is_none())
                    .map(|file| file.path.value),
            );
            self.paths.extend(config.binary.map(|path| path.value));
        }
        self.paths.extend(settings.into_iter().map(|file| file.path));
        self.checked = self.stamps();
        check.deployment(config, topology)
    }

    fn await_change(&self) {
        let mut last = self.checked.clone();
        loop {
            std::thread::sleep(POLL);
            let now = self.stamps();
            if now == last && now != self.checked {
                return;
            }
            last = now;
        }
    }
}

pub(super) fn run(files: Files, check: Check<'static>) -> Result<()> {
    let mut watcher = Watcher { files, paths: Vec::new(), checked: Vec::new() };
    let (sender, mut changes) = mpsc::channel(1);
    let mut sockets = Sockets::default();
    std::thread::spawn(move || {
        while sender.blocking_send(watcher.check(&check)).is_ok() {
            watcher.await_change();
        }
    });
    attend(async |stop_requests| {
        let mut good = tokio::select! {
            good = next_good(&mut changes, &mut sockets, None) => good,
            () = stop_requests.next() => None,
        };
        while let Some(deployment) = good {
            let local = sockets
                .fit(&deployment.topology)
                .and_then(|()| Local::new(&deployment, &sockets, None));
            let ending = CancellationToken::new();
            let mut changed = std::pin::pin!(async {
                let next = next_good(&mut changes, &mut sockets, Some(&deployment.topology)).await;
                local
                    .iter()
                    .for_each(|local| local.console.say("the files have changed; restarting"));
                ending.cancel();
                next
            });
            let mut next = None;
            let mut ended = Ok(());
            match &local {
                Ok(local) => {
                    let mut running = std::pin::pin!(local.run(stop_requests, &ending));
                    ended = tokio::select! {
                        ended = &mut running => ended,
                        good = &mut changed => {
                            next = good;
                            running.await
                        }
                    };
                }
                Err(error) => note!("error: {error:#}"),
            }
            if stop_requests.has_come() {
                return ended;
            }
            if let Some(error) = ended.err().filter(|error| !error.is::<Exit>()) {
                note!("error: {error:#}");
            }
            if next.is_none() {
                note!("no node is running; waiting for a change");
                next = tokio::select! {
                    good = changed => good,
                    () = stop_requests.next() => None,
                };
            }
            good = next;
        }
        Ok(())
    })
}

/// Shows what is wrong with each change, until one is good.
async fn next_good(
    changes: &mut mpsc::Receiver<Result<Deployment>>,
    sockets: &mut Sockets,
    running: Option<&Topology>,
) -> Option<Deployment> {
    let mut claim_ports = |next: Deployment| {
        check_node_ports(&next.topology, running)?;
        sockets.open(&next.topology).map(|()| next)
    };
    loop {
        match changes.recv().await?.and_then(&mut claim_ports) {
            Ok(next) => return Some(next),
            Err(error) if error.is::<Report>() => note!("{error}"),
            Err(error) => note!("error: {error:#}"),
        }
        let outcome = running.map_or("nothing was started", |_| "the change was not applied");
        note!("{outcome}; mend it, and save again");
    }
}
