//! W3C trace context: 25 bytes that calls copy along. Only a sampled one makes spans.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TraceContext {
    pub(crate) trace_id: [u8; 16],
    /// 0 before the first span.
    pub(crate) span_id: u64,
    pub(crate) sampled: bool,
}

impl TraceContext {
    pub(crate) fn from_headers(headers: &http::HeaderMap) -> Option<Self> {
        Self::parse(headers.get("traceparent")?.to_str().ok()?)
    }

    pub(crate) fn trace_hex(&self) -> String {
        format!("{:032x}", u128::from_be_bytes(self.trace_id))
    }

    pub(crate) fn header(&self) -> String {
        format!(
            "00-{}-{:016x}-{:02x}",
            self.trace_hex(),
            self.span_id.max(1),
            u8::from(self.sampled)
        )
    }

    fn parse(header: &str) -> Option<Self> {
        let mut fields = header.trim().split('-');
        let mut hex = |digits: usize| {
            let is_hex = |field: &&str| {
                field.len() == digits && field.bytes().all(|b| b.is_ascii_hexdigit())
            };
            u128::from_str_radix(fields.next().filter(is_hex)?, 16).ok()
        };
        let version = hex(2)?;
        let trace_id = hex(32)?;
        let span_id = hex(16)? as u64;
        let flags = hex(2)?;
        // Later versions may add fields.
        let is_valid = version != 0xff
            && trace_id != 0
            && span_id != 0
            && (version > 0 || fields.next().is_none());
        is_valid.then_some(Self {
            trace_id: trace_id.to_be_bytes(),
            span_id,
            sampled: flags & 1 == 1,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::TraceContext;

    #[test]
    fn only_a_well_formed_traceparent_is_taken() {
        let good = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
        assert_eq!(TraceContext::parse(good).unwrap().header(), good);
        let bad = [
            &good[1..],
            &good.replace("00-", "ff-"),
            &good.replace("b7", "+7"),
            &format!("{good}-00"),
        ];
        assert_eq!(bad.map(TraceContext::parse), [None; 4]);
    }
}
