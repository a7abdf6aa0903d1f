//! Runs the user's `kubectl`, with its current context.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use weavelet_wire::operator::telemetry::LogEntry;
use weaver_topology::printable;

use super::Object;
use super::labels::CONTAINER;

const TIMEOUT: Duration = Duration::from_secs(25);
/// A `kuberc` can make `delete` ask first, or `apply` work on the server's side. Each version of kubectl heeds
/// one of these.
pub(super) const NO_PREFERENCES: [(&str, &str); 2] =
    [("KUBERC", "off"), ("KUBECTL_KUBERC", "false")];

#[derive(Clone)]
pub(crate) struct Kubectl {
    /// `None` is that of the context.
    pub(crate) namespace: Option<String>,
}

impl Kubectl {
    fn namespace_flag(&self) -> Option<String> {
        self.namespace.as_ref().map(|name| format!("--namespace={name}"))
    }

    /// Gives its stdout. `objects` go to its stdin.
    pub(crate) async fn run(&self, arguments: &[&str], objects: &[Object]) -> Result<String> {
        let mut command = Command::new("kubectl");
        command.args(self.namespace_flag()).args(arguments).envs(NO_PREFERENCES);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        // Ctrl-C must not cut a step short.
        let spawned = command.process_group(0).kill_on_drop(true).spawn();
        let mut child = spawned.context("cannot run kubectl, which must be in PATH")?;
        let stdin = child.stdin.take().filter(|_| !objects.is_empty());
        let writing = async move {
            let list = json!({ "apiVersion": "v1", "kind": "List", "items": objects });
            stdin?.write_all(list.to_string().as_bytes()).await.ok()
        };
        let running = async { tokio::join!(child.wait_with_output(), writing).0 };
        let verb = arguments.first().copied().unwrap_or_default();
        let output = tokio::time::timeout(TIMEOUT, running).await.ok();
        let output =
            output.with_context(|| format!("`kubectl {verb}` has not ended in {TIMEOUT:?}"))??;
        ensure!(
            output.status.success(),
            "`kubectl {verb}` failed:\n{}",
            last_lines(&output.stderr)
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// The objects that it prints.
    pub(crate) async fn objects(
        &self,
        arguments: &[&str],
        given: &[Object],
    ) -> Result<Vec<Object>> {
        let printed = self.run(&[arguments, &["--output=json"]].concat(), given).await?;
        let mut objects = Vec::new();
        for value in serde_json::Deserializer::from_str(&printed).into_iter::<Value>() {
            let mut value = value.context("cannot read what kubectl has printed")?;
            match value.get_mut("items").and_then(Value::as_array_mut) {
                Some(items) => objects.extend(items.drain(..).map(Object)),
                None => objects.push(Object(value)),
            }
        }
        Ok(objects)
    }

    pub(crate) async fn list(&self, kinds: &str, selector: &str) -> Result<Vec<Object>> {
        self.objects(&["get", kinds, &format!("--selector={selector}")], &[]).await
    }

    /// The objects among `references` that exist.
    pub(crate) async fn get(&self, references: &[String]) -> Result<Vec<Object>> {
        if references.is_empty() {
            return Ok(Vec::new());
        }
        let all = ["get", "--ignore-not-found"]
            .into_iter()
            .chain(references.iter().map(|reference| &**reference));
        self.objects(&Vec::from_iter(all), &[]).await
    }

    pub(crate) async fn apply(&self, objects: &[Object]) -> Result<()> {
        if !objects.is_empty() {
            self.run(&["apply", "--filename=-"], objects).await?;
        }
        Ok(())
    }

    /// Does not wait until they have gone.
    pub(crate) async fn delete(&self, objects: impl Iterator<Item = &Object>) -> Result<()> {
        let references = Vec::from_iter(objects.map(Object::reference));
        if !references.is_empty() {
            let verb = ["delete", "--ignore-not-found", "--wait=false"].into_iter();
            self.run(
                &Vec::from_iter(verb.chain(references.iter().map(|reference| &**reference))),
                &[],
            )
            .await?;
        }
        let left = self.get(&references).await?.into_iter().find(|object| !object.is_leaving());
        left.map_or(Ok(()), |left| {
            bail!("{} is still there after `kubectl delete`", left.reference())
        })
    }

    /// What keeps a pod from running. Only its events tell of a Secret or a claim that is missing.
    pub(crate) async fn obstacle(&self, pod: &Object) -> Option<String> {
        let obstacle = pod.obstacle()?;
        let selector = format!("--field-selector=type=Warning,involvedObject.uid={}", pod.uid());
        let events = self.objects(&["get", "events", &selector], &[]).await.unwrap_or_default();
        let last = events
            .last()
            .and_then(|event| event.0["message"].as_str())
            .filter(|line| !obstacle.contains(line));
        Some(last.map_or(obstacle.clone(), |last| format!("{obstacle}; {}", printable(last))))
    }

    /// The end of a pod's or a Job's log, as the end of an error. After a crash, that of the run before.
    pub(crate) async fn last_words(&self, of: &Object) -> String {
        let arguments = ["logs", &of.reference(), "--container", CONTAINER, "--tail=15"];
        let log = match of.crash_log() {
            Some(log) => log.to_owned(),
            None => self.run(&arguments, &[]).await.unwrap_or_default(),
        };
        match log.trim() {
            "" => String::new(),
            log => format!(". Its last log lines:\n{}", last_lines(log.as_bytes())),
        }
    }
}

pub(super) fn last_lines(output: &[u8]) -> String {
    let lines = Vec::from_iter(String::from_utf8_lossy(output).trim().lines().map(readable));
    lines[lines.len().saturating_sub(15)..].join("\n")
}

/// A node's entries are in JSON.
fn readable(line: &str) -> String {
    serde_json::from_str(line).map_or_else(|_| printable(line), |entry: LogEntry| entry.line(false))
}
