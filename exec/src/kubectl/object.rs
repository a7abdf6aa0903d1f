//! An object of Kubernetes, as JSON. A field that is missing reads as empty.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::labels;

const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";
const MOST_APPLIED: usize = 255 << 10;

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Object(pub(crate) Value);

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(crate) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

impl Object {
    pub(crate) fn kind(&self) -> &str {
        text(&self.0["kind"])
    }

    pub(crate) fn name(&self) -> &str {
        text(&self.0["metadata"]["name"])
    }

    pub(crate) fn uid(&self) -> &str {
        text(&self.0["metadata"]["uid"])
    }

    /// As `kubectl` takes it.
    pub(crate) fn reference(&self) -> String {
        format!("{}/{}", self.kind().to_lowercase(), self.name())
    }

    pub(crate) fn label(&self, key: &str) -> &str {
        text(&self.0["metadata"]["labels"][key])
    }

    pub(crate) fn annotation(&self, key: &str) -> Option<&str> {
        self.0["metadata"]["annotations"][key].as_str()
    }

    pub(crate) fn order(&self) -> Option<usize> {
        self.annotation(labels::ORDER)?.parse().ok()
    }

    /// Whether it is a workload whose pods have a listener.
    pub(crate) fn has_listener(&self) -> bool {
        let keys = self.0["spec"]["template"]["metadata"]["labels"].as_object();
        keys.is_some_and(|all| all.keys().any(|key| key.starts_with(labels::LISTENER)))
    }

    /// Whether it keeps the pods of a node running.
    pub(crate) fn is_workload(&self) -> bool {
        matches!(self.kind(), "Deployment" | "StatefulSet")
    }

    pub(crate) fn replicas(&self) -> Option<u64> {
        self.0["spec"]["replicas"].as_u64()
    }

    /// Whether its status is that of its latest change.
    pub(crate) fn is_observed(&self) -> bool {
        self.0["metadata"]["generation"].as_u64()
            <= self.0["status"]["observedGeneration"].as_u64().or(Some(0))
    }

    /// Whether a workload has just the pods that it should, and all are Ready.
    pub(crate) fn has_settled(&self) -> bool {
        let count = |key: &str| self.0["status"][key].as_u64().unwrap_or(0);
        self.is_observed()
            && ["replicas", "updatedReplicas", "readyReplicas"]
                .iter()
                .all(|key| Some(count(key)) == self.replicas())
    }

    /// Whether a condition of its status, such as `Ready`, is true.
    pub(crate) fn is(&self, condition: &str) -> bool {
        let mut all = list(&self.0["status"]["conditions"]).iter();
        all.any(|entry| entry["type"] == condition && entry["status"] == "True")
    }

    pub(crate) fn is_leaving(&self) -> bool {
        !self.0["metadata"]["deletionTimestamp"].is_null()
    }

    /// Whether none of a pod's containers runs, or ever will again.
    pub(crate) fn has_ended(&self) -> bool {
        matches!(text(&self.0["status"]["phase"]), "Succeeded" | "Failed")
    }

    /// The spec of a pod, or of the pods that it makes.
    fn pod(&self) -> &Value {
        self.0["spec"].pointer("/template/spec").unwrap_or(&self.0["spec"])
    }

    pub(crate) fn container(&self) -> &Value {
        let own = list(&self.pod()["containers"])
            .iter()
            .find(|container| container["name"] == labels::CONTAINER);
        own.unwrap_or(&Value::Null)
    }

    pub(crate) fn arguments(&self) -> impl Iterator<Item = &str> {
        list(&self.container()["args"]).iter().map(text)
    }

    pub(crate) fn has_singleton(&self) -> bool {
        self.arguments().any(|argument| argument == "--leases")
    }

    /// The node that its pods run.
    pub(crate) fn node(&self) -> Option<weaver_topology::NodeName> {
        let mut arguments = self.arguments();
        arguments.next().filter(|command| *command == "exec")?;
        arguments.nth(2)?.parse().ok()
    }

    pub(crate) fn port(&self, name: &str) -> Option<u64> {
        let port = list(&self.container()["ports"]).iter().find(|port| port["name"] == name)?;
        port["containerPort"].as_u64()
    }

    pub(crate) fn claims(&self) -> impl Iterator<Item = &str> {
        let volumes = list(&self.pod()["volumes"]).iter();
        volumes.filter_map(|volume| volume["persistentVolumeClaim"]["claimName"].as_str())
    }

    fn container_status(&self) -> &Value {
        let mut all = list(&self.0["status"]["containerStatuses"]).iter();
        all.find(|container| container["name"] == labels::CONTAINER).unwrap_or(&Value::Null)
    }

    /// How often a pod's node has been started again.
    pub(crate) fn restarts(&self) -> u64 {
        self.container_status()["restartCount"].as_u64().unwrap_or(0)
    }

    /// The end of the log of a node that has crashed. The log itself may be gone by now.
    pub(crate) fn crash_log(&self) -> Option<&str> {
        let states = ["state", "lastState"].map(|key| &self.container_status()[key]["terminated"]);
        states.into_iter().find_map(|state| state["message"].as_str().or(state["reason"].as_str()))
    }

    /// What Kubernetes says keeps a pod from running.
    pub(crate) fn obstacle(&self) -> Option<String> {
        let status = &self.0["status"];
        let waiting = list(&status["containerStatuses"])
            .iter()
            .map(|container| &container["state"]["waiting"]);
        let unplaced = list(&status["conditions"]).iter().filter(|condition| {
            condition["type"] == "PodScheduled" && condition["status"] == "False"
                || condition["type"] == "ReplicaFailure"
        });
        let cause = waiting.chain(unplaced).find(|cause| cause.is_object())?;
        let words = format!("{} {}", text(&cause["reason"]), text(&cause["message"]));
        Some(weaver_topology::printable(words.trim()))
    }

    /// Fails for one that `kubectl apply` would refuse, since it keeps a copy in an annotation.
    pub(crate) fn check_size(&self) -> anyhow::Result<()> {
        // kubectl writes each of these characters as an escape of six bytes.
        let json = self.0.to_string();
        let bytes = json.len() + 5 * json.matches(['<', '>', '&']).count();
        if bytes <= MOST_APPLIED {
            return Ok(());
        }
        Err(crate::base::error::mistake(
            format!(
                "{} has {} KiB, and `kubectl apply` takes less than 256 KiB",
                self.reference(),
                bytes >> 10
            ),
            "move large data out of the settings, into `files`",
        ))
    }

    /// What to apply in order to have this object back.
    pub(crate) fn as_applied(&self) -> Self {
        let applied =
            self.annotation(LAST_APPLIED).and_then(|json| serde_json::from_str(json).ok());
        let mut object = applied.filter(Value::is_object).unwrap_or_else(|| {
            let mut own = self.0.clone();
            let meta = &self.0["metadata"];
            own["metadata"] = json!({ "name": meta["name"], "labels": meta["labels"], "annotations": meta["annotations"] });
            own["status"].take();
            own
        });
        if let Some(replicas) = object.pointer_mut("/spec/replicas") {
            *replicas = self.replicas().into();
        }
        Self(object)
    }
}
