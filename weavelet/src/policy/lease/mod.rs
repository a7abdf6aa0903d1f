//! Which replica of a singleton runs.
//!
//! The store only has to replace an entry if it is still at a given version. A holder writes again and
//! again, and counts its term from when it *sent* its last write that has succeeded. Another replica takes
//! over once it has *seen* one version stand for longer than that. Each uses its own monotonic clock, so the
//! clocks need not agree on the time, only roughly on their rates.

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use weavelet_wire::operator::rollout::lease::{Entry, Holder, Records, Stored};

/// Between two looks of a replica that stands by.
pub(crate) const POLL: Duration = Duration::from_millis(500);
/// One request may fail this late, and leave time for another within the term.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const RENEWAL: Duration = Duration::from_secs(2);
/// With no renewal for this long, a holder takes no call, begins no round, and asks `run` to end.
pub(crate) const TERM: Duration = Duration::from_secs(7);
/// After this long its `run` is dropped.
const LAST_MOMENT: Duration = Duration::from_secs(9);
/// The difference to that allows for clocks whose rates differ by a fifth.
const TAKEOVER: Duration = Duration::from_secs(11);
/// Once the store is back from an outage, the holder has this long to tell it which rounds have ended.
const HEAD_START: Duration = Duration::from_secs(4);

/// One replica's side of a lease.
pub(crate) struct Candidate {
    own: Holder,
    /// Whether it takes the lease when it can. Otherwise it lets go of it, once its term has been ended.
    pub(crate) is_willing: bool,
    seen: Option<Seen>,
    term: Option<Term>,
    /// The number of its last term, and the records that it ended with. The store may lack those.
    former: Option<(u64, Records)>,
}

struct Seen {
    stored: Stored,
    /// When the store last answered.
    heard: Instant,
    /// When its holder may be replaced, if this version still stands.
    lapses: Instant,
    /// False once a write has been sent that may have replaced it.
    is_latest: bool,
}

struct Term {
    number: u64,
    /// `None` once another holder has been seen.
    renewed: Option<Instant>,
    records: Records,
    /// Those that the store is known to have.
    confirmed: Records,
}

/// What to ask of the store.
#[derive(Debug)]
pub(crate) enum Request {
    Read,
    Replace { version: String, entry: Entry },
}

impl Candidate {
    pub(crate) fn new(own: Holder) -> Self {
        Self { own, is_willing: false, seen: None, term: None, former: None }
    }

    /// The number of the term that it is in.
    pub(crate) fn term(&self, now: Instant) -> Option<u64> {
        self.term
            .as_ref()
            .filter(|_| self.term_ends().is_some_and(|end| now < end))
            .map(|term| term.number)
    }

    /// When that is over, unless it is renewed.
    pub(crate) fn term_ends(&self) -> Option<Instant> {
        Some(self.term.as_ref()?.renewed? + TERM)
    }

    /// When all work of that term must have stopped.
    pub(crate) fn last_moment(&self) -> Option<Instant> {
        Some(self.term.as_ref()?.renewed? + LAST_MOMENT)
    }

    /// Whether a term has begun, and has not been ended.
    pub(crate) fn has_begun(&self) -> bool {
        self.term.is_some()
    }

    /// Says that all work of the term has stopped.
    pub(crate) fn end_term(&mut self) {
        self.former =
            self.term.take().map(|term| (term.number, term.records)).or(self.former.take());
    }

    /// The holder that was last seen.
    pub(crate) fn holder(&self) -> Option<&Holder> {
        self.seen.as_ref()?.stored.entry.holder.as_ref()
    }

    /// Whether the store is known not to name this replica.
    pub(crate) fn has_let_go(&self) -> bool {
        self.seen.as_ref().is_none_or(|seen| seen.is_latest) && self.holder() != Some(&self.own)
    }

    pub(crate) fn is_of_own_release(&self, holder: &Holder) -> bool {
        holder.release == self.own.release
    }

    /// The records of its term. The next request stores any change.
    pub(crate) fn records(&mut self) -> Option<&mut Records> {
        Some(&mut self.term.as_mut()?.records)
    }

    /// Whether it is in a term whose records are all in the store. Only then may a round begin.
    pub(crate) fn is_confirmed(&self, now: Instant) -> bool {
        self.term(now).is_some()
            && self.term.as_ref().is_some_and(|term| term.records == term.confirmed)
    }

    /// Whether its next request is a write.
    pub(crate) fn has_change(&self, now: Instant) -> bool {
        self.change(now).is_some()
    }

    /// The answer goes to [`hear`](Self::hear), if there is one, before the next request is made.
    pub(crate) fn request(&mut self, now: Instant) -> Request {
        match self.change(now).zip(self.seen.as_mut()) {
            Some((entry, seen)) => {
                seen.is_latest = false;
                Request::Replace { version: seen.stored.version.clone(), entry }
            }
            None => Request::Read,
        }
    }

    fn change(&self, now: Instant) -> Option<Entry> {
        let Seen { stored: Stored { entry, millis, .. }, lapses, .. } =
            self.seen.as_ref().filter(|seen| seen.is_latest)?;
        let holder = Some(self.own.clone());
        if let Some(Term { number, renewed, records, confirmed }) = &self.term {
            let is_due = now >= (*renewed)? + RENEWAL || records != confirmed;
            return self.term(now).filter(|_| is_due).map(|_| Entry {
                holder,
                term: *number,
                records: records.clone(),
            });
        }
        let is_own = entry.holder == holder;
        let records = match &self.former {
            Some((number, records)) if is_own && *number == entry.term => records.clone(),
            _ => entry.records.clone(),
        };
        if !self.is_willing {
            return is_own.then_some(Entry { holder: None, term: entry.term, records });
        }
        // By the clock, the number goes on growing if the entry is lost, or comes back from a backup.
        let term = (entry.term + 1).max(millis.unwrap_or(0));
        (is_own || entry.holder.is_none() || now >= *lapses).then_some(Entry {
            holder,
            term,
            records,
        })
    }

    /// `stored` is what was read, or what a write that has succeeded has left.
    pub(crate) fn hear(&mut self, request: &Request, stored: Stored, sent: Instant, now: Instant) {
        let Entry { holder, term: number, records } = stored.entry.clone();
        let is_own = holder.as_ref() == Some(&self.own);
        match (&mut self.term, request) {
            (Some(term), _) if !is_own => term.renewed = None,
            (Some(term), Request::Replace { .. }) => {
                // A term that has run out stays so, since its work has been told to stop.
                term.renewed = term.renewed.map(|last| if now < last + TERM { sent } else { last });
                term.confirmed = records;
            }
            (None, Request::Replace { .. })
                if is_own && self.former.as_ref().is_none_or(|former| former.0 != number) =>
            {
                self.term =
                    Some(Term { number, renewed: Some(sent), confirmed: records.clone(), records });
            }
            _ => {}
        }
        let same = self.seen.take().filter(|seen| seen.stored.version == stored.version);
        let lapses = match same {
            None => now + TAKEOVER,
            Some(seen) if now > seen.heard + TERM - RENEWAL => seen.lapses.max(now + HEAD_START),
            Some(seen) => seen.lapses,
        };
        self.seen = Some(Seen { stored, heard: now, lapses, is_latest: true });
    }
}
