//! Tells a developer of a value that would arrive changed, because its type has serde leave something
//! out. That is its author's word, so the call goes on. Only debug builds and tests look.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use weavelet_wire::codec::Encoder;

use super::MethodSpec;

/// Reading each value back is slow, so after this many of a method's values only ever fewer are.
const ALWAYS: u32 = 256;

static IS_ON: AtomicBool = AtomicBool::new(cfg!(debug_assertions));

/// What has been looked at of one method's values.
#[derive(Default)]
pub(crate) struct Audit {
    values: AtomicU32,
    has_told: AtomicBool,
}

impl Audit {
    /// For the test runners, however they were built.
    pub(crate) fn turn_on() {
        IS_ON.store(true, Relaxed);
    }

    #[inline(always)]
    pub(super) fn is_on() -> bool {
        IS_ON.load(Relaxed)
    }

    /// Whether the next value is to be looked at.
    #[inline]
    pub(super) fn is_due(&self) -> bool {
        let is_chosen = |count: u32| count < ALWAYS || count.is_power_of_two();
        Self::is_on()
            && !self.has_told.load(Relaxed)
            && is_chosen(self.values.fetch_add(1, Relaxed))
    }

    /// For values that stay in this process, if they are due. It fails none of them.
    pub(super) fn encoder(&self, spec: &MethodSpec) -> Option<Encoder> {
        self.is_due().then(|| Encoder::auditing(spec.means))
    }

    /// `changed` is the type of a value that would arrive changed, if there is one.
    #[inline]
    pub(super) fn tell(&self, component: &str, method: &MethodSpec, changed: Option<&str>) {
        if let Some(changed) = changed.filter(|_| !self.has_told.swap(true, Relaxed)) {
            tracing::warn!(
                "a `{changed}` of `{component}.{}` would arrive changed in a remote call, since serde leaves out or rewrites a part of it",
                method.name
            );
        }
    }
}
