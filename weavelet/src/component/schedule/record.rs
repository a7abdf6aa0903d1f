//! Keeps a schedule's record, and decides from it which round is next.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use weavelet_wire::operator::rollout::schedule::{Record, Round};

use super::Timetable;

/// A clock may be set back by this much, and no due time runs twice. A record that is further ahead was
/// written under a wrong clock, and must not silence the schedule until then.
const MOST_AHEAD: i64 = 3 * 3600;
/// It may be the round itself that crashes its node.
const MOST_ATTEMPTS: u8 = 3;

/// `None` if there is none yet.
pub(super) fn read(path: &Path) -> io::Result<Option<Record>> {
    match std::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        // A record that is damaged begins anew, which repeats nothing.
        bytes => Ok(serde_json::from_slice(&bytes?).ok()),
    }
}

/// Returns once the record would survive a loss of power.
pub(super) fn write(record: &Record, path: &Path) -> io::Result<()> {
    let dir = path.parent().unwrap_or(path);
    let mut file = tempfile::Builder::new().prefix(".schedule-").tempfile_in(dir)?;
    file.write_all(&serde_json::to_vec(record)?)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(dir)?.sync_all()
}

/// What a `stored` record means to the holder of the schedule's lock, who knows that no round is under way.
pub(super) fn review(stored: Option<Record>, cron: &str, now: i64) -> Record {
    let mut record = stored.unwrap_or(Record { since: now, ..Record::default() });
    record.cut = record.open.take().or(record.cut);
    if record.since > now + MOST_AHEAD {
        record.since = now;
    }
    record.last.take_if(|last| *last > now + MOST_AHEAD);
    record.finished.take_if(|finished| *finished > now + MOST_AHEAD);
    // A new expression has missed nothing.
    if record.cron != cron {
        record.cron = cron.to_owned();
        record.since = record.since.max(now);
    }
    record
}

/// Notes the beginning of the round that is due, if one is.
pub(super) fn begin_due(record: &mut Record, timetable: &Timetable, retries: bool, now: i64) {
    if let Some(cut) = record.cut.filter(|cut| retries && cut.attempt < MOST_ATTEMPTS) {
        record.open = Some(Round { attempt: cut.attempt + 1, ..cut });
    } else if let Some(due) = timetable.due(record.since, now) {
        record.since = due;
        record.last = Some(due);
        record.open = Some(Round { due, attempt: 1 });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOURLY: &str = "0 * * * *";
    const YEAR: i64 = 365 * 24 * 3600;

    /// What a node that starts at `now` begins.
    fn start(record: &mut Record, retries: bool, now: i64) -> Option<i64> {
        *record = review(Some(record.clone()), HOURLY, now);
        begin_due(record, &HOURLY.parse().unwrap(), retries, now);
        record.open.map(|round| round.due)
    }

    #[test]
    fn a_cut_round_runs_again_only_with_retry_and_not_for_ever() {
        for (retries, attempts) in [(false, 1), (true, 3)] {
            let mut record = review(None, HOURLY, 0);
            let begun = (0..9).filter_map(|restart| start(&mut record, retries, 3600 + restart));
            assert_eq!(Vec::from_iter(begun), vec![3600; attempts]);
            assert_eq!(start(&mut record, retries, 7200), Some(7200));
            assert_eq!(record.cut.map(|round| round.due), Some(3600));
        }
    }

    #[test]
    fn a_clock_that_was_far_ahead_silences_nothing_and_one_that_is_set_back_repeats_nothing() {
        let mut record = review(None, HOURLY, 0);
        assert_eq!(start(&mut record, false, YEAR), Some(YEAR));
        assert_eq!(start(&mut record, false, 3700), None);
        assert_eq!(start(&mut record, false, 7200), Some(7200));
        assert_eq!([10, 3600, 7200].map(|now| start(&mut record, false, now)), [None; 3]);
    }
}
