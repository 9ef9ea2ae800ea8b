//! Formats counts, sizes, durations and times for people.

use jiff::Timestamp;

use crate::review::text::counted;

/// Formats a number as in `12,345`.
pub fn number(value: u64) -> String {
    match value / 1000 {
        0 => value.to_string(),
        thousands => format!("{},{:03}", number(thousands), value % 1000),
    }
}

/// Formats a size as in `1.5 MiB`. It is rounded down, so that a lower bound stays one.
pub fn bytes(value: u64) -> String {
    let units = [(50, "PiB"), (40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    let Some((shift, unit)) = units.into_iter().find(|(shift, _)| value >> shift > 0) else {
        return format!("{value} B");
    };
    let tenths = (u128::from(value) * 10) >> shift;
    format!("{}.{} {unit}", tenths / 10, tenths % 10)
}

/// Formats a duration in its largest whole unit, as in `3 hours`.
pub fn duration(seconds: u64) -> String {
    let units = [(86_400, "day", "days"), (3600, "hour", "hours"), (60, "minute", "minutes")];
    let (length, one, many) = units.into_iter().find(|unit| seconds >= unit.0).unwrap_or((1, "second", "seconds"));
    counted(seconds / length, one, many)
}

/// Formats a time in UTC, to the second.
pub fn time(time: Timestamp) -> String {
    time.strftime("%Y-%m-%d %H:%M:%S").to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_change_their_form_at_the_boundary_of_each_unit() {
        assert_eq!([0, 999, 1000, 1_002_003].map(number), ["0", "999", "1,000", "1,002,003"]);
        assert_eq!([1023, 1024, (2 << 20) - 1, u64::MAX].map(bytes), ["1023 B", "1.0 KiB", "1.9 MiB", "16383.9 PiB"]);
        assert_eq!([59, 60, 7200, 172_799].map(duration), ["59 seconds", "1 minute", "2 hours", "1 day"]);
    }
}
