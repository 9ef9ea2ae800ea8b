//! Parses the start of a report's period.

use std::str::FromStr;

use egress_policy::{Invalid, Time};
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp};

#[derive(Clone, Copy)]
pub enum Since {
    Time(Time),
    /// This long before the time of the report.
    Ago(SignedDuration),
}

impl FromStr for Since {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.get(4..5) == Some("-") {
            return text.parse().map(Self::Time);
        }
        let duration = text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
        duration.ok().filter(|duration| duration.is_positive()).map(Self::Ago).ok_or_else(|| {
            let help =
                "write a duration such as `30m`, `24h` or `7d`, a date such as `2027-01-31`, or an RFC 3339 time";
            Invalid::new(format!("`{text}` is not a duration, a date or a time"), help)
        })
    }
}

impl Since {
    /// Returns the start of the period for a report that is made at `now`. It is never before 1970.
    pub fn start(self, now: Time) -> Timestamp {
        let timestamp = |time: Time| Timestamp::from_millisecond(time.milliseconds()).unwrap_or(Timestamp::MAX);
        match self {
            Self::Time(time) => timestamp(time),
            Self::Ago(duration) => timestamp(now).checked_sub(duration).unwrap_or_default().max(Timestamp::UNIX_EPOCH),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_counts_back_from_now_and_a_date_is_its_start_in_utc() {
        for (text, expected) in [
            ("24h", "2027-01-30T12:00:00Z"),
            ("1h30m", "2027-01-31T10:30:00Z"),
            ("2w", "2027-01-17T12:00:00Z"),
            ("999999d", "1970-01-01T00:00:00Z"),
            ("2027-01-05", "2027-01-05T00:00:00Z"),
            ("2027-01-05T08:00:00+02:00", "2027-01-05T06:00:00Z"),
        ] {
            let start = text.parse::<Since>().unwrap().start("2027-01-31T12:00:00Z".parse().unwrap());
            assert_eq!(start.to_string(), expected);
        }
    }

    #[test]
    fn an_ambiguous_or_negative_value_is_rejected() {
        for text in ["", "24", "-1h", "0s", "1mo", "01/02/2027", "2027-01-05T08:00:00", "yesterday"] {
            assert!(text.parse::<Since>().is_err(), "{text}");
        }
    }
}
