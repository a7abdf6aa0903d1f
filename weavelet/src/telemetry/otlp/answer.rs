//! What a collector's response means, by the OTLP specification.

use std::time::Duration;

use http::StatusCode;
use http::header::{HeaderMap, RETRY_AFTER};
use prost::Message;
use tonic::{Code, Status};

/// A collector cannot put an export off for longer than this.
const LONGEST_DELAY: Duration = Duration::from_secs(600);

#[derive(Debug, PartialEq)]
pub(super) enum Acknowledgement {
    Taken,
    /// Some or all of it was refused, and must not be sent again.
    Lost(String),
    /// It is worth sending again, but no sooner than `after`.
    Later {
        cause: String,
        after: Duration,
    },
}

/// The responses for all three signals have this shape.
#[derive(Message)]
struct Response {
    #[prost(message, optional, tag = "1")]
    partial_success: Option<PartialSuccess>,
}

#[derive(Message)]
struct PartialSuccess {
    #[prost(int64, tag = "1")]
    rejected: i64,
    #[prost(string, tag = "2")]
    error_message: String,
}

/// Part of `google.rpc.Status`.
#[derive(Message)]
struct Details {
    #[prost(message, repeated, tag = "3")]
    details: Vec<prost_types::Any>,
}

#[derive(Message)]
struct RetryInfo {
    #[prost(message, optional, tag = "1")]
    retry_delay: Option<prost_types::Duration>,
}

impl Acknowledgement {
    pub(super) fn later(cause: String) -> Self {
        Self::Later { cause, after: Duration::ZERO }
    }

    pub(super) fn of_http(status: StatusCode, headers: &HeaderMap, message: &[u8]) -> Self {
        let cause = format!("the collector answered {status}");
        match status.as_u16() {
            200..300 => Self::of_success(message),
            429 | 502..=504 => Self::Later {
                cause,
                after: retry_after(headers).unwrap_or_default().min(LONGEST_DELAY),
            },
            _ => Self::Lost(cause),
        }
    }

    pub(super) fn of_grpc(status: &Status, message: &[u8]) -> Self {
        let cause = format!("the collector answered {:?}", status.code());
        let delay = retry_delay(status).map(|delay| delay.min(LONGEST_DELAY));
        match (status.code(), delay) {
            (Code::Ok, _) => Self::of_success(message),
            (Code::ResourceExhausted, Some(after)) => Self::Later { cause, after },
            (
                Code::Cancelled
                | Code::DeadlineExceeded
                | Code::Aborted
                | Code::OutOfRange
                | Code::Unavailable
                | Code::DataLoss,
                _,
            ) => Self::Later { cause, after: delay.unwrap_or_default() },
            _ => Self::Lost(cause),
        }
    }

    fn of_success(message: &[u8]) -> Self {
        let partial = Response::decode(message).ok().and_then(|response| response.partial_success);
        let PartialSuccess { rejected, error_message } = partial.unwrap_or_default();
        if rejected > 0 {
            return Self::Lost(format!("the collector rejected some: {error_message:.256}"));
        }
        if !error_message.is_empty() {
            crate::telemetry::logs::warn_once(
                format!("the collector warns: {error_message:.256}"),
                None,
            );
        }
        Self::Taken
    }
}

/// The header has a number of seconds, or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    text.parse().ok().map(Duration::from_secs).or_else(|| {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
        date.duration_since(jiff::Timestamp::now()).try_into().ok()
    })
}

fn retry_delay(status: &Status) -> Option<Duration> {
    let mut all = Details::decode(status.details()).ok()?.details.into_iter();
    let info = all.find(|detail| detail.type_url.ends_with("/google.rpc.RetryInfo"))?;
    RetryInfo::decode(&*info.value).ok()?.retry_delay?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delay(answer: Acknowledgement) -> Option<u64> {
        if let Acknowledgement::Later { after, .. } = answer { Some(after.as_secs()) } else { None }
    }

    #[test]
    fn exactly_the_codes_of_the_specification_are_retried() {
        let is_retried = |&code: &i32| {
            delay(Acknowledgement::of_grpc(&Status::new(code.into(), ""), b"")).is_some()
        };
        assert_eq!(Vec::from_iter((0..=16).filter(is_retried)), [1, 4, 10, 11, 14, 15]);

        let value = RetryInfo { retry_delay: Some(prost_types::Duration { seconds: 7, nanos: 0 }) }
            .encode_to_vec();
        let details = vec![prost_types::Any {
            type_url: "type.googleapis.com/google.rpc.RetryInfo".into(),
            value,
        }];
        let status = Status::with_details(
            Code::ResourceExhausted,
            "",
            Details { details }.encode_to_vec().into(),
        );
        assert_eq!(delay(Acknowledgement::of_grpc(&status, b"")), Some(7));
    }

    #[test]
    fn retry_after_may_be_seconds_or_a_date() {
        let after = |text: &str| {
            let headers = HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]);
            delay(Acknowledgement::of_http(StatusCode::TOO_MANY_REQUESTS, &headers, b"")).unwrap()
        };
        let texts = ["3", "Fri, 01 Jan 2100 00:00:00 GMT", "Sun, 06 Nov 1994 08:49:37 GMT", "-1"];
        assert_eq!(texts.map(after), [3, 600, 0, 0]);
    }
}
