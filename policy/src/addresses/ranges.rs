//! Implements set operations on ranges, which both IP addresses and ports use.

/// A value in a discrete, ordered space.
pub trait Point: Copy + Ord {
    fn successor(self) -> Option<Self>;
    fn predecessor(self) -> Option<Self>;
}

/// A set that is stored as sorted, inclusive ranges. They neither overlap nor touch, so equal sets compare equal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RangeSet<T>(Vec<(T, T)>);

impl<T> Default for RangeSet<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Point> RangeSet<T> {
    pub fn from_ranges(ranges: impl IntoIterator<Item = (T, T)>) -> Self {
        let mut ranges: Vec<(T, T)> = ranges.into_iter().filter(|(first, last)| first <= last).collect();
        ranges.sort();
        ranges.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1 || kept.1.successor() == Some(next.0);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });
        Self(ranges)
    }

    pub fn ranges(&self) -> &[(T, T)] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, point: impl Into<T>) -> bool {
        let point = point.into();
        self.clipped(point, point).next().is_some()
    }

    /// Returns the parts of this set between `first` and `last`.
    fn clipped(&self, first: T, last: T) -> impl Iterator<Item = (T, T)> {
        let start = self.0.partition_point(|range| range.1 < first);
        let overlapping = self.0.iter().skip(start).take_while(move |range| range.0 <= last);
        overlapping.map(move |range| (range.0.max(first), range.1.min(last)))
    }

    pub fn union(&self, other: &Self) -> Self {
        Self::union_of([self, other])
    }

    pub fn union_of<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self
    where
        T: 'a,
    {
        Self::from_ranges(sets.into_iter().flat_map(|set| set.0.iter().copied()))
    }

    pub fn intersect(&self, other: &Self) -> Self {
        Self(self.0.iter().flat_map(|&(first, last)| other.clipped(first, last)).collect())
    }

    pub fn subtract(&self, other: &Self) -> Self {
        let mut remaining = Vec::new();
        for &(first, last) in &self.0 {
            let mut next = Some(first);
            for hole in other.clipped(first, last) {
                remaining.extend(next.zip(hole.0.predecessor()).filter(|(from, to)| from <= to));
                next = hole.1.successor();
            }
            remaining.extend(next.filter(|from| *from <= last).map(|from| (from, last)));
        }
        Self(remaining)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().any(|&(first, last)| other.clipped(first, last).next().is_some())
    }

    /// Returns whether this set contains all of `other`.
    pub fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|&range| self.clipped(range.0, range.1).next() == Some(range))
    }
}
