//! Defines a point in time, and a rule's `expires`. Nothing here reads the clock.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use crate::diagnostics::Invalid;

/// The forms that RFC 3339 allows, with `0` for any digit. `jiff` alone would accept many more.
const DATE_FORM: &str = "0000-00-00";
const TIME_FORM: &str = "0000-00-00T00:00:00";
const ZONE_FORMS: [&str; 3] = ["Z", "+00:00", "-00:00"];

const DAY: SignedDuration = SignedDuration::from_hours(24);

/// A point in time. Its text is an RFC 3339 time in UTC, such as `2027-01-31T18:00:00Z`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Time(Timestamp);

impl Time {
    /// The latest time, at which every rule with `expires` has ended.
    pub const MAX: Self = Self(Timestamp::MAX);

    /// Returns the whole milliseconds since 1970, as JavaScript's clock counts them.
    #[doc(hidden)]
    pub fn milliseconds(self) -> i64 {
        self.0.as_millisecond()
    }

    /// Returns how long it is from this time until `later`, or zero if `later` is not after it.
    pub fn until(self, later: Self) -> Duration {
        self.0.duration_until(later.0).try_into().unwrap_or_default()
    }
}

/// A clock that is outside the supported range counts as [`Time::MAX`], so that it keeps no rule in force.
impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Timestamp::try_from(time).map_or(Self::MAX, Self)
    }
}

impl FromStr for Time {
    type Err = Invalid;

    /// Parses an RFC 3339 time, or a date, which means the start of that day in UTC.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |problem: &str, help: &str| Invalid::new(format!("`{text}` {problem}"), help);
        let form = form(text);
        let complete = match form.strip_prefix(TIME_FORM).map(without_fraction) {
            None if form == DATE_FORM => format!("{text}T00:00:00Z"),
            Some(zone) if ZONE_FORMS.contains(&zone) => text.to_owned(),
            Some("") => return Err(invalid("has no time zone", "add `Z` for UTC, or an offset such as `+01:00`")),
            _ => {
                let help = "write a date such as `2027-01-31`, or an RFC 3339 time such as `2027-01-31T18:00:00Z`";
                return Err(invalid("is not a date or a time", help));
            }
        };
        let out_of_range = || invalid("is out of range", "use a year from 1970 to 9998");
        if text.starts_with("9999") {
            return Err(out_of_range());
        }
        match complete.parse::<Timestamp>() {
            Ok(time) if time < Timestamp::UNIX_EPOCH || Offset::UTC.to_datetime(time).year() > 9998 => {
                Err(out_of_range())
            }
            Ok(time) => Ok(Self(time)),
            Err(_) => Err(invalid("is not a real date or time", "check the month, the day and the time of day")),
        }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0)
    }
}

/// Replaces each digit with `0`, and the letters and the space that RFC 3339 tolerates with `T` and `Z`.
fn form(text: &str) -> String {
    let symbol = |c: char| match c {
        '0'..='9' => '0',
        ' ' => 'T',
        _ => c.to_ascii_uppercase(),
    };
    text.chars().map(symbol).collect()
}

fn without_fraction(form: &str) -> &str {
    form.strip_prefix(".0").map_or(form, |rest| rest.trim_start_matches('0'))
}

/// The value of a rule's `expires`: a date, which lasts to its end in UTC, or an RFC 3339 time.
///
/// To compare two values, compare their [`Expiry::end`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Expiry {
    end: Time,
    /// Whether it was written as a date, so that it is written back as one.
    is_date: bool,
}

impl Expiry {
    /// Returns the first moment at which the rule no longer applies.
    pub fn end(self) -> Time {
        self.end
    }
}

impl From<Time> for Expiry {
    fn from(end: Time) -> Self {
        Self { end, is_date: false }
    }
}

impl FromStr for Expiry {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (Time(written), is_date) = (text.parse()?, form(text) == DATE_FORM);
        let end = if is_date { written.checked_add(DAY).unwrap_or(written) } else { written };
        Ok(Self { end: Time(end), is_date })
    }
}

impl fmt::Display for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.end.0.checked_sub(DAY) {
            Ok(start) if self.is_date => write!(f, "{}", Offset::UTC.to_datetime(start).date()),
            _ => self.end.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn date_lasts_to_its_end_in_utc_and_a_time_is_written_back_in_utc() {
        for (text, written, end) in [
            ("2027-01-31", "2027-01-31", "2027-02-01T00:00:00Z"),
            ("2028-02-28", "2028-02-28", "2028-02-29T00:00:00Z"),
            ("9998-12-31", "9998-12-31", "9999-01-01T00:00:00Z"),
            ("2027-02-01T00:00:00Z", "2027-02-01T00:00:00Z", "2027-02-01T00:00:00Z"),
            ("2027-01-31T18:00:00+02:00", "2027-01-31T16:00:00Z", "2027-01-31T16:00:00Z"),
            ("2027-01-31 18:00:00.25z", "2027-01-31T18:00:00.25Z", "2027-01-31T18:00:00.25Z"),
        ] {
            let expiry: Expiry = text.parse().unwrap();
            assert_eq!([expiry.to_string(), expiry.end().to_string()], [written, end]);
        }
    }

    #[test]
    fn date_as_a_point_in_time_is_the_start_of_its_day() {
        assert_eq!("2027-01-31".parse::<Time>().unwrap().to_string(), "2027-01-31T00:00:00Z");
    }

    #[test]
    fn each_mistake_gets_its_own_message() {
        for (text, problem) in [
            ("2027-01-31T18:00:00", "has no time zone"),
            ("2027-02-30", "is not a real date or time"),
            ("2027-01-31T25:00:00Z", "is not a real date or time"),
            ("9999-12-31", "is out of range"),
            ("9998-12-31T23:00:00-02:00", "is out of range"),
            ("1969-12-31", "is out of range"),
            ("20270131", "is not a date or a time"),
            ("31/01/2027", "is not a date or a time"),
            ("2027-01-31T18:00Z", "is not a date or a time"),
            ("2027-01-31T18:00:00Z[Europe/Paris]", "is not a date or a time"),
            ("", "is not a date or a time"),
        ] {
            assert_eq!(text.parse::<Expiry>().unwrap_err().message, format!("`{text}` {problem}"));
        }
    }

    #[test]
    fn time_until_an_earlier_time_is_zero() {
        let [first, second] = [60, 90].map(|seconds| Time::from(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)));
        assert_eq!([first.until(second), second.until(first)], [Duration::from_secs(30), Duration::ZERO]);
    }
}
