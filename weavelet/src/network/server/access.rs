//! Who may make which request of a node.

use tonic::Status;
use weavelet_wire::operator::control::{
    CompareRelease, GetConcerns, GetLogs, GetMethods, GetMetrics, GetSpans, GetStatus, Request,
    ShareCertificate,
};
use weavelet_wire::transport::tls::{OPERATOR, VIEWER};

use super::Client;
use crate::telemetry::logs::warn_once;

const FOR_NODES: [&str; 3] = [CompareRelease::PATH, GetConcerns::PATH, ShareCertificate::PATH];
const FOR_VIEWERS: [&str; 5] =
    [GetStatus::PATH, GetMethods::PATH, GetMetrics::PATH, GetLogs::PATH, GetSpans::PATH];

pub(super) fn require(client: &Client, path: &str) -> Result<(), Status> {
    let Some(shown) = client.credentials.as_ref().filter(|shown| !shown.is(OPERATOR)) else {
        return Ok(());
    };
    let allowed: &[&str] = if shown.is(VIEWER) { &FOR_VIEWERS } else { &FOR_NODES };
    if allowed.contains(&path) {
        return Ok(());
    }
    let cause = format!("this request needs the operator's certificate, not one for {shown}");
    warn_once(format!("refused a request: {cause}"), Some(client.address));
    Err(Status::permission_denied(cause))
}
