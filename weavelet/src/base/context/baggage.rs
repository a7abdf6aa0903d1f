//! Metadata and trace context, and their bytes in a call.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use weavelet_wire::codec;

use super::TraceContext;
use crate::{RemoteError, RemoteErrorKind};

const MAX_METADATA: usize = 64 << 10;
/// W3C's `tracestate` travels as metadata that apps do not see, so that older nodes pass it on too.
const TRACESTATE: &str = "\0tracestate";
/// So does a field for the logs, under its name after this.
const LOG_FIELD: &str = "\0log:";
const TRACED: u8 = 1;
const SAMPLED: u8 = 2;

#[derive(Clone, Debug, Default)]
pub(crate) struct Baggage {
    pub(crate) metadata: Metadata,
    pub(crate) trace: Option<TraceContext>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Metadata(Option<Arc<BTreeMap<String, String>>>);

impl Metadata {
    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.0.as_ref()?.get(key).map(String::as_str)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.0.iter().flat_map(|map| map.iter());
        all.filter(|(key, _)| !key.starts_with('\0')).map(|(key, value)| (&**key, &**value))
    }

    pub(crate) fn log_fields(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.0.iter().flat_map(|map| map.iter());
        all.filter_map(|(key, value)| Some((key.strip_prefix(LOG_FIELD)?, &**value)))
    }

    pub(crate) fn insert_log_field(&mut self, name: &str, value: String) {
        self.insert(format!("{LOG_FIELD}{name}"), value);
    }

    pub(crate) fn insert(&mut self, key: String, value: String) {
        Arc::make_mut(self.0.get_or_insert_default()).insert(key, value);
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.0
            .as_ref()
            .map_or(0, |map| map.iter().map(|(key, value)| key.len() + value.len() + 2).sum())
    }

    /// Local calls keep to the limit too, so that none begins to fail when its callee moves.
    #[inline]
    pub(crate) fn check_size(size: usize) -> Result<(), RemoteError> {
        match size {
            ..=MAX_METADATA => Ok(()),
            size => Err(RemoteError::refused(
                RemoteErrorKind::TooLarge,
                format_args!("the metadata is {size} bytes, and the limit is 64KiB"),
            )),
        }
    }
}

impl Baggage {
    #[inline]
    pub(crate) fn is_sampled(&self) -> bool {
        self.trace.as_ref().is_some_and(|trace| trace.sampled)
    }

    pub(crate) fn tracestate(&self) -> Option<&str> {
        self.metadata.get(TRACESTATE)
    }

    /// Keeps the `tracestate` of a request whose `traceparent` is valid, within W3C's limits.
    pub(crate) fn keep_tracestate(&mut self, headers: &http::HeaderMap) {
        let lists = headers.get_all("tracestate").iter().filter_map(|list| list.to_str().ok());
        let members = lists.flat_map(|list| list.split(',')).map(str::trim);
        let kept: Vec<&str> =
            members.filter(|member| member.contains('=') && member.len() <= 513).take(32).collect();
        if !kept.is_empty() && TraceContext::from_headers(headers).is_some() {
            self.metadata.insert(TRACESTATE.to_owned(), kept.join(","));
        }
    }

    /// Nothing, if it is empty. Otherwise a byte of flags, the trace's ids if any, then the map.
    pub(crate) fn encode(&self) -> Bytes {
        if self.trace.is_none() && self.metadata.is_empty() {
            return Bytes::new();
        }
        let mut out = Vec::with_capacity(25);
        out.put_u8(self.trace.map_or(0, |trace| TRACED | if trace.sampled { SAMPLED } else { 0 }));
        if let Some(trace) = self.trace {
            out.put_slice(&trace.trace_id);
            out.put_u64(trace.span_id);
        }
        if let Some(map) = &self.metadata.0 {
            out.extend(codec::encode(&**map).unwrap_or_default());
        }
        out.into()
    }

    pub(crate) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let mut baggage = Self::default();
        let Ok(flags) = bytes.try_get_u8() else { return Some(baggage) };
        if flags & TRACED != 0 {
            let trace_id = bytes.try_get_u128().ok()?.to_be_bytes();
            let span_id = bytes.try_get_u64().ok()?;
            let sampled = flags & SAMPLED != 0;
            baggage.trace = Some(TraceContext { trace_id, span_id, sampled });
        }
        if !bytes.is_empty() {
            let map = (bytes.len() <= 2 * MAX_METADATA).then(|| codec::decode(bytes).ok())??;
            baggage.metadata = Metadata(Some(Arc::new(map)));
        }
        Some(baggage)
    }
}
