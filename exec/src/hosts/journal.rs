//! Reads a deployment's entries from the journals of its hosts, in time order.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use futures_util::future::join_all;
use serde::Deserialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, ChildStdout};
use weavelet_wire::operator::telemetry::{Level, LogEntry};
use weavelet_wire::transport::lifetime;
use weaver_topology::{SshHost, Topology, printable, short_name};

use super::owner::Owner;
use super::units::Names;
use crate::base::shell::quote;
use crate::ssh::{self, Session};

/// journald cuts the lines of a stream at 48 KiB, and JSON may take four bytes for each.
const MAX_LINE: u64 = 8 << 20;
const LOOK: &str = r#"for file in /opt/weaver/*.owner; do
    [ -f "$file" ] && echo "owner $(basename "$file" .owner) $(tr -d '\n' <"$file")"
done
ls /run/log/journal/*/system.journal >/dev/null 2>&1 && echo volatile
echo "begins $(journalctl -q -o short-unix 2>/dev/null | head -n 1 | cut -d. -f1)""#;

/// It holds one entry of each host, however many there are.
pub(crate) struct Journals {
    readers: Vec<Reader>,
    /// Whether some host's entries are missing.
    pub(crate) is_incomplete: bool,
}

struct Reader {
    host: SshHost,
    app: String,
    ssh: Child,
    output: BufReader<ChildStdout>,
    next: Option<LogEntry>,
}

impl Journals {
    /// `app` is the app's name, if a node has told it. `since` is in seconds since 1970.
    pub(crate) async fn open(topology: &Topology, app: Option<&str>, since: u64) -> Result<Self> {
        let logins = topology.logins();
        let opened =
            join_all(logins.iter().map(|host| Reader::open(host, topology, app, since))).await;
        let mut journals = Self { readers: Vec::new(), is_incomplete: false };
        for (host, reader) in logins.into_iter().zip(opened) {
            match reader {
                Ok(reader) => journals.readers.push(reader),
                Err(error) => journals.miss(host, &error),
            }
        }
        if journals.readers.is_empty() {
            bail!("no host's journal could be read");
        }
        Ok(journals)
    }

    fn miss(&mut self, host: &SshHost, error: &anyhow::Error) {
        note!("error: entries of {host} are missing: {}", printable(&format!("{error:#}")));
        self.is_incomplete = true;
    }

    pub(crate) async fn next(&mut self) -> Option<LogEntry> {
        let times = self.readers.iter().map(|reader| Some(reader.next.as_ref()?.time));
        let (_, index) = times.zip(0..).filter(|(time, _)| time.is_some()).min()?;
        let reader: &mut Reader = &mut self.readers[index];
        let entry = reader.next.take();
        if let Err(error) = reader.advance().await {
            let host = reader.host.clone();
            self.miss(&host, &error);
        }
        entry
    }
}

impl Reader {
    async fn open(
        host: &SshHost,
        topology: &Topology,
        app: Option<&str>,
        since: u64,
    ) -> Result<Self> {
        let facts = Session::as_root(host).await?.run(LOOK, ssh::TIMEOUT).await?;
        if facts.lines().any(|line| line == "volatile") {
            note!(
                "warning: the journal of {host} is not persistent, so a reboot loses it; `mkdir /var/log/journal && journalctl --flush` there mends that"
            );
        }
        let begins = facts.lines().find_map(|line| line.strip_prefix("begins ")?.parse().ok());
        if let Some(begins) = begins.filter(|&begins| begins > since) {
            note!("note: the journal of {host} only reaches back to {}", lifetime::show(begins));
        }
        let (name, app) = deployment(&facts, topology, app)?;
        // journalctl fails for a pattern that no entry's unit fits, unless it is given a plain name too.
        let names = Names::of(&name);
        let script = format!(
            "echo {{}}; exec journalctl -q --all -o json --since=@{since} -u {} -u {}",
            quote(&names.services()),
            names.target()
        );
        let login = ssh::LOGINS.acquire().await?;
        let ssh = ssh::command(host, &ssh::as_root(&format!("-c {}", quote(&script))));
        let mut ssh = tokio::process::Command::from(ssh);
        ssh.stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true);
        let mut ssh = ssh.spawn().context("cannot run ssh")?;
        let mut output = BufReader::new(ssh.stdout.take().context("ssh has no pipe")?);
        output.fill_buf().await?;
        drop(login);
        let mut reader = Self { host: host.clone(), app, ssh, output, next: None };
        reader.advance().await.map(|()| reader)
    }

    async fn advance(&mut self) -> Result<()> {
        let mut line = Vec::new();
        while (&mut self.output).take(MAX_LINE).read_until(b'\n', &mut line).await? > 0 {
            let record: Option<Record> = serde_json::from_slice(&line).ok();
            self.next = record.and_then(|record| record.entry(&self.app));
            if self.next.is_some() {
                return Ok(());
            }
            line.clear();
        }
        match self.ssh.wait().await? {
            status if status.success() => Ok(()),
            status => bail!("reading its journal has failed ({status})"),
        }
    }
}

/// What the deployment's units on a host are named after, and the app's own name.
fn deployment(facts: &str, topology: &Topology, app: Option<&str>) -> Result<(String, String)> {
    let owners = facts.lines().filter_map(|line| {
        let (name, json) = line.strip_prefix("owner ")?.split_once(' ')?;
        Some((name, serde_json::from_str::<Owner>(json).ok()?))
    });
    let components = topology.nodes.iter().flat_map(|node| &node.components);
    let is_it = |owner: &Owner| match app {
        Some(app) => owner.app == app,
        None => components.clone().all(|name| owner.components.contains(short_name(name))),
    };
    let owners =
        owners.filter(|(_, owner)| owner.environment == topology.environment && is_it(owner));
    match (&Vec::from_iter(owners)[..], app) {
        ([(name, owner)], _) => Ok(((*name).to_owned(), owner.app.clone())),
        (_, Some(app)) => Ok((topology.deployment_name(app), app.to_owned())),
        (_, None) => {
            bail!("no node is up to tell the app's name, and the host's records do not tell it")
        }
    }
}

/// One entry of a journal, by the names of its fields.
#[derive(Deserialize)]
struct Record(BTreeMap<String, Field>);

#[derive(Deserialize)]
#[serde(untagged)]
enum Field {
    Text(String),
    /// One with a control character, or that is not UTF-8.
    Bytes(Vec<u8>),
    Other(serde::de::IgnoredAny),
}

impl Record {
    fn get(&self, name: &str) -> Option<String> {
        match self.0.get(name)? {
            Field::Text(text) => Some(text.clone()),
            Field::Bytes(bytes) => Some(String::from_utf8_lossy(bytes).into_owned()),
            Field::Other(_) => None,
        }
    }

    /// What a node has printed, what systemd says of it, and an older node's entry are not whole entries.
    fn entry(&self, app: &str) -> Option<LogEntry> {
        let message = self.get("MESSAGE").unwrap_or_default();
        if let Ok(whole) =
            serde_json::from_str(&self.get("WEAVER_ENTRY").unwrap_or(message.clone()))
        {
            return Some(whole);
        }
        let text = |name: &str| self.get(name).unwrap_or_default();
        let about = self.get("UNIT").or_else(|| self.get("OBJECT_SYSTEMD_UNIT"));
        let unit = about.clone().or_else(|| self.get("_SYSTEMD_UNIT"))?;
        let priority = text("PRIORITY").parse().unwrap_or(6);
        let level = match priority {
            ..=3 => Level::Error,
            4 => Level::Warn,
            _ if self.0.contains_key("N_DROPPED") => Level::Warn,
            5 | 6 => Level::Info,
            _ => Level::Debug,
        };
        let source = match self.get("WEAVER_APP") {
            _ if about.is_some() => "systemd".to_owned(),
            Some(_) => format!("{}:{}", text("CODE_FILE"), text("CODE_LINE")),
            None => "stdout".to_owned(),
        };
        let attrs = self
            .0
            .keys()
            .filter_map(|name| Some((name.strip_prefix("F_")?.to_lowercase(), text(name))));
        let origin = [app, &text("WEAVER_DEPLOYMENT"), unit.split('.').nth(1)?];
        Some(LogEntry {
            time: UNIX_EPOCH
                .checked_add(Duration::from_micros(text("__REALTIME_TIMESTAMP").parse().ok()?))?,
            level,
            component: text("WEAVER_COMPONENT"),
            trace_id: text("TRACE_ID"),
            span_id: text("SPAN_ID"),
            attrs: attrs.collect(),
            // systemd's word on how a node has ended is shown, but not each start and stop.
            system: about.is_some() && priority > 5 && level == Level::Info,
            ..LogEntry::printed(&message, &source, origin)
        })
    }
}
