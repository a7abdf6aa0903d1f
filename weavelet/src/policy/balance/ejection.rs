//! Whether a replica is out, and when it is next tried.

use std::time::{Duration, Instant};

use super::Sample;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// Pauses double up to this. After a longer illness they may be a tenth of it…
const SHORT_PAUSE: Duration = Duration::from_secs(4);
/// …up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A probe should be of the method that was sick. After this long without one, any method will do.
const PATIENCE: Duration = Duration::from_millis(500);

/// Why a replica is out. `method` is an index.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Symptom {
    Failing { method: usize },
    Silent { method: usize },
    Slow { method: usize, took: Duration, usual: Duration },
}

impl Symptom {
    fn method(self) -> usize {
        let (Self::Failing { method } | Self::Silent { method } | Self::Slow { method, .. }) = self;
        method
    }

    /// In words, given the names of the methods.
    pub(crate) fn describe<'a>(self, name: impl FnOnce(usize) -> &'a str) -> String {
        let name = name(self.method());
        match self {
            Self::Failing { .. } => format!("calls to `{name}` fail there, and not on the others"),
            Self::Silent { .. } => format!("calls to `{name}` get no answer in time there"),
            Self::Slow { took, usual, .. } => {
                format!("calls to `{name}` take {took:.0?} there, and {usual:.0?} on the others")
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Ejection(Option<Out>);

struct Out {
    symptom: Symptom,
    since: Instant,
    pause: Duration,
    next_probe: Instant,
}

impl Ejection {
    pub(super) fn symptom(&self) -> Option<Symptom> {
        self.0.as_ref().map(|out| out.symptom)
    }

    pub(super) fn eject(&mut self, symptom: Symptom, now: Instant) {
        self.0 =
            Some(Out { symptom, since: now, pause: FIRST_PAUSE, next_probe: now + FIRST_PAUSE });
    }

    pub(super) fn wants_probe(&self, method: usize, now: Instant) -> bool {
        self.0.as_ref().is_some_and(|out| {
            now >= out.next_probe
                + if method == out.symptom.method() { Duration::ZERO } else { PATIENCE }
        })
    }

    /// Takes a call that goes to the replica for the probe, if one is due.
    pub(super) fn note_call(&mut self, method: usize, now: Instant) {
        let is_probe = self.wants_probe(method, now);
        if let Some(out) = self.0.as_mut().filter(|_| is_probe) {
            out.pause =
                (2 * out.pause).min(((now - out.since) / 10).clamp(SHORT_PAUSE, LONGEST_PAUSE));
            out.next_probe = now + out.pause;
        }
    }

    /// Returns whether the replica is back.
    pub(super) fn note_probe(
        &mut self,
        sample: &Sample,
        is_well: bool,
        fellows_fail_too: bool,
    ) -> bool {
        let Some(out) = self.0.as_mut().filter(|out| sample.began > out.since) else {
            return false;
        };
        if is_well {
            self.0 = None;
        } else if fellows_fail_too {
            // The call might have failed anywhere, so nothing has been learned.
            out.next_probe = out.next_probe.min(sample.ended + FIRST_PAUSE / 4);
        }
        is_well
    }
}
