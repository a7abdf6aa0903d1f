//! When a cron expression is due.

use std::str::FromStr;

use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Year};
use jiff::Timestamp;
use jiff::tz::TimeZone;

/// Times are in seconds since 1970.
#[derive(Clone, Debug)]
pub(crate) struct Timetable {
    pub(crate) text: String,
    cron: Cron,
    zone: TimeZone,
}

impl FromStr for Timetable {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut words, mut zone): (Vec<&str>, _) =
            (text.split_whitespace().collect(), TimeZone::UTC);
        let is_zone =
            |word: &mut &str| word.starts_with(char::is_alphabetic) && TimeZone::get(word).is_ok();
        if let Some(name) = words.pop_if(is_zone) {
            zone = TimeZone::get(name).map_err(|error| error.to_string())?;
        }
        let days = match words[..] {
            [_, _, _, _, _, weekday] if has_numbered_day(weekday) => {
                return Err("with six fields, some programs take weekday 1 for Sunday and some for Monday; name the day, as in MON-FRI".to_owned());
            }
            [_, _, day, _, weekday] | [_, _, _, day, _, weekday] => [day, weekday],
            _ => ["", ""],
        };
        // In a crontab, a day must match both fields if either begins with `*`, and otherwise one.
        let parser = CronParser::builder()
            .year(Year::Disallowed)
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .dom_and_dow(days.iter().any(|field| field.starts_with('*')))
            .build();
        let cron = parser.parse(&words.join(" ")).map_err(|error| match words.last() {
            Some(last)
                if words.len() > 5 && last.len() > 4 && last.starts_with(char::is_alphabetic) =>
            {
                format!("`{last}` is neither a time zone nor a day of the week")
            }
            _ => error.to_string(),
        })?;
        let timetable = Self { text: text.trim().to_owned(), cron, zone };
        timetable.after(now()).map(|_| timetable).ok_or_else(|| "it is never due".to_owned())
    }
}

/// Whether a field names a day by its number. That after `/` is a step, and that after `#` a week.
fn has_numbered_day(field: &str) -> bool {
    let mut days = field.split(',').filter_map(|item| item.split(['/', '#']).next());
    days.any(|day| day.contains(|c: char| c.is_ascii_digit()))
}

impl Timetable {
    /// The next three times, in its own zone.
    pub(crate) fn upcoming(&self) -> Vec<String> {
        let times = std::iter::successors(self.after(now()), |&time| self.after(time)).take(3);
        let zoned = times.filter_map(|time| {
            Some(Timestamp::from_second(time).ok()?.to_zoned_datetime(self.zone.clone()))
        });
        zoned.map(|time| time.strftime("%a %Y-%m-%d %H:%M:%S %Z").to_string()).collect()
    }

    pub(super) fn after(&self, time: i64) -> Option<i64> {
        let start = Timestamp::from_second(time).ok()?.to_zoned_datetime(self.zone.clone());
        Some(self.cron.find_next_occurrence(&start, false).ok()?.timestamp().as_second())
    }

    /// The latest time that has come due since `last`. Any before it are left out.
    pub(super) fn due(&self, last: i64, now: i64) -> Option<i64> {
        let first = self.after(last).filter(|&first| first <= now)?;
        let end = Timestamp::from_second(now).ok()?.to_zoned_datetime(self.zone.clone());
        let latest =
            self.cron.find_previous_occurrence(&end, true).map(|time| time.timestamp().as_second());
        Some(latest.map_or(first, |latest| latest.clamp(first, now)))
    }
}

pub(super) fn now() -> i64 {
    Timestamp::now().as_second()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(time: &str) -> i64 {
        time.parse::<Timestamp>().unwrap().as_second()
    }

    /// The times at which it runs in the three days from `start`, if it is looked at every minute.
    fn runs(text: &str, start: &str) -> Vec<i64> {
        let (timetable, mut last): (Timetable, _) = (text.parse().unwrap(), at(start));
        let minutes = (0..3 * 24 * 60).map(|minute| at(start) + 60 * minute);
        minutes.filter_map(|now| timetable.due(last, now).inspect(|&due| last = due)).collect()
    }

    #[test]
    fn a_daily_time_runs_once_on_the_days_when_the_clocks_change() {
        let daily = "30 2 * * * Europe/Berlin";
        let spring = ["2026-03-28T01:30Z", "2026-03-29T01:00Z", "2026-03-30T00:30Z"];
        assert_eq!(runs(daily, "2026-03-28T00:00Z"), spring.map(at));
        let autumn = ["2026-10-24T00:30Z", "2026-10-25T00:30Z", "2026-10-26T01:30Z"];
        assert_eq!(runs(daily, "2026-10-24T00:00Z"), autumn.map(at));
    }

    #[test]
    fn of_many_missed_times_only_the_latest_is_due() {
        let nightly: Timetable = "0 3 * * MON-SUN".parse().unwrap();
        let last = at("2026-01-01T03:00Z");
        let now = at("2026-01-09T12:00Z");
        assert_eq!(nightly.due(last, now), Some(at("2026-01-09T03:00Z")));
        assert_eq!(nightly.due(now, last), None);
    }

    #[test]
    fn the_two_fields_of_days_combine_as_in_a_crontab() {
        // 4 January is a Sunday.
        let next =
            |text: &str| text.parse::<Timetable>().unwrap().after(at("2026-01-05T12:00Z")).unwrap();
        assert_eq!(next("0 3 */2 * 1"), at("2026-01-19T03:00Z"));
        assert_eq!(next("0 3 1-31/2 * 1"), at("2026-01-07T03:00Z"));
        assert_eq!(next("0 3 9 * */2"), at("2026-04-09T03:00Z"));
        assert_eq!(next("0 0 3 ? * MON#2"), at("2026-01-12T03:00Z"));
    }

    #[test]
    fn mistakes_are_refused() {
        for text in [
            "0 0 3 * * 1",
            "0 0 3 ? * MON,3-5 UTC",
            "",
            "0 3 * *",
            "61 * * * *",
            "0 3 30 2 *",
            "0 3 * * * Europe/Berlim",
        ] {
            assert!(text.parse::<Timetable>().is_err(), "{text}");
        }
    }
}
