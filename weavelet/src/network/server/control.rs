//! Answers the CLI.

use std::time::Duration;

use bytes::Bytes;
use tonic::Status;
use weavelet_wire::operator::control::{
    self, ChangeLogFilter, CompareRelease, Concerns, Fire, GetConcerns, GetKey, GetLogs,
    GetMethods, GetMetrics, GetProfile, GetSpans, GetStatus, PauseRounds, Request as _,
    ShareCertificate, ShedConnections,
};

use super::messages::{read, respond};
use super::{Client, HttpRequest, HttpResponse, Server, certificates, external};
use crate::telemetry::{logs, metrics, profile, trace};

pub(super) async fn serve(
    server: &Server,
    request: HttpRequest,
    client: &Client,
) -> Result<HttpResponse, Status> {
    let node = &server.node;
    let path = request.uri().path().to_owned();
    let limit = match path.as_str() {
        GetKey::PATH => node.graph.plan.limits.max_message.0,
        ShareCertificate::PATH => certificates::MAX_REQUEST,
        _ => 4096,
    };
    let body = read(request, limit, |_| Ok(())).await?;
    let _active = client.activity.begin_request();
    let lifetime = || server.tls.as_ref().and_then(|tls| tls.lifetime());
    let answer = match path.as_str() {
        GetStatus::PATH => {
            answer(&body, async |GetStatus {}| Ok(node.status(lifetime()).await)).await
        }
        GetConcerns::PATH => {
            let concerns = Concerns {
                identity: crate::node::identity(&node.graph.plan),
                incarnation: node.incarnation.id,
                concerns: node.concerns(lifetime()),
            };
            answer(&body, async |GetConcerns {}| Ok(concerns)).await
        }
        CompareRelease::PATH => {
            let compare = async |CompareRelease { app, from }| {
                let is_own = app == node.graph.plan.app;
                Ok(is_own.then(|| node.release.change(|release| release.compare(from))).flatten())
            };
            answer(&body, compare).await
        }
        ShareCertificate::PATH => {
            answer(&body, async |request| certificates::share(node, client, request).await).await
        }
        GetMethods::PATH => answer(&body, async |GetMethods {}| Ok(node.graph.offers())).await,
        GetKey::PATH => {
            // This runs the app's `Deserialize` and its key function.
            client.relocation.to_workers().await;
            answer(&body, async |request| external::key(node, &request)).await
        }
        Fire::PATH => {
            let fire = async |Fire { schedule }| {
                logs::audit(format_args!("fires `{schedule}`"), client.address);
                let schedule = node
                    .schedule(&schedule)
                    .ok_or_else(|| Status::not_found("no such schedule"))?;
                schedule
                    .fire()
                    .await
                    .then_some(())
                    .ok_or_else(|| Status::aborted("the lease has passed on"))
            };
            answer(&body, fire).await
        }
        PauseRounds::PATH => {
            let pause = async |PauseRounds { millis }| {
                let time = Duration::from_millis(millis.into());
                node.schedules().iter().for_each(|schedule| schedule.pause_for(time));
                Ok(())
            };
            answer(&body, pause).await
        }
        ShedConnections::PATH => {
            let shed = async |ShedConnections { millis }| {
                let time = Duration::from_millis(millis.into());
                node.listeners().values().for_each(|acceptor| acceptor.kept.shed_for(time));
                Ok(())
            };
            answer(&body, shed).await
        }
        GetMetrics::PATH => answer(&body, async |GetMetrics {}| Ok(metrics::scrape().await)).await,
        GetLogs::PATH => answer(&body, async |GetLogs { from }| Ok(logs::recent(from))).await,
        ChangeLogFilter::PATH => {
            let change = async |ChangeLogFilter { filter, millis }| {
                logs::audit(
                    format_args!("adds `{filter}` to the log filter for {}s", millis / 1000),
                    client.address,
                );
                logs::change_filter(&filter, Duration::from_millis(millis))
                    .map_err(Status::failed_precondition)
            };
            answer(&body, change).await
        }
        GetSpans::PATH => answer(&body, async |GetSpans { from }| Ok(trace::recent(from))).await,
        GetProfile::PATH => {
            let take = async |GetProfile { cpu_millis }| {
                profile::take(cpu_millis).await.map_err(Status::failed_precondition)
            };
            answer(&body, take).await
        }
        _ => Err(Status::unimplemented("this node's build does not know that request")),
    };
    Ok(respond(futures_util::stream::iter([Ok(answer?)])))
}

async fn answer<R: control::Request, Answered: Future<Output = Result<R::Response, Status>>>(
    body: &[u8],
    handle: impl FnOnce(R) -> Answered,
) -> Result<Bytes, Status> {
    let request = serde_json::from_slice(body)
        .map_err(|error| Status::invalid_argument(error.to_string()))?;
    let response = serde_json::to_vec(&handle(request).await?);
    response.map(Bytes::from).map_err(|error| Status::internal(error.to_string()))
}
