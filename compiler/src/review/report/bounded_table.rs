//! Keeps the heaviest rows of a stream in a fixed amount of memory, and knows how wrong it can be.
//!
//! This is the Space-Saving algorithm, with evictions in batches. A row that is added after an eviction may have been
//! evicted before, so its weight is a lower bound. A row that was never evicted is exact.

use std::collections::BTreeMap;

use serde::Serialize;

pub struct BoundedTable<K, V> {
    entries: BTreeMap<K, Entry<V>>,
    capacity: usize,
    weight: fn(&V) -> u64,
    /// The most that any evicted key can have weighed. It is `None` until the first eviction.
    max_evicted: Option<u64>,
}

struct Entry<V> {
    value: V,
    /// The table's `max_evicted` when the row was added, which is the most weight that the row can have lost.
    max_lost: Option<u64>,
}

/// The first rows of a table.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Ranking<K, V> {
    pub rows: Vec<Row<K, V>>,
    /// How many more rows were counted.
    pub more_rows: usize,
    /// If rows were evicted, the most that a row's weight is too low, and the most that a missing row weighed.
    pub max_error: Option<u64>,
}

#[derive(Serialize)]
pub struct Row<K, V> {
    #[serde(flatten)]
    pub key: K,
    #[serde(flatten)]
    pub value: V,
    /// If this is false, the numbers are lower bounds.
    pub exact: bool,
}

impl<K: Ord, V: Default> BoundedTable<K, V> {
    pub fn new(capacity: usize, weight: fn(&V) -> u64) -> Self {
        Self { entries: BTreeMap::new(), capacity, weight, max_evicted: None }
    }

    /// Returns the key's row, which is added if the table lacks it.
    pub fn row(&mut self, key: K) -> &mut V {
        if self.entries.len() >= self.capacity && !self.entries.contains_key(&key) {
            self.evict_lighter_half();
        }
        let max_lost = self.max_evicted;
        &mut self.entries.entry(key).or_insert_with(|| Entry { value: V::default(), max_lost }).value
    }

    fn evict_lighter_half(&mut self) {
        let weight = self.weight;
        let at_most = |entry: &Entry<V>| weight(&entry.value).saturating_add(entry.max_lost.unwrap_or(0));
        let mut weights: Vec<u64> = self.entries.values().map(at_most).collect();
        let middle = weights.len() / 2;
        let median = *weights.select_nth_unstable(middle).1;
        // Of the rows that tie with the median, only as many go as are needed to free half of the table.
        let mut ties_to_evict = middle + 1 - weights.iter().filter(|weight| **weight < median).count();
        self.entries.retain(|_, entry| {
            let is_evicted_tie = at_most(entry) == median && ties_to_evict > 0;
            ties_to_evict -= usize::from(is_evicted_tie);
            at_most(entry) >= median && !is_evicted_tie
        });
        self.max_evicted = self.max_evicted.max(Some(median));
    }

    /// Returns the `limit` heaviest rows. Rows of the same weight are in the order of their keys.
    pub fn top(self, limit: usize) -> Ranking<K, V> {
        let weight = self.weight;
        self.top_by(limit, weight)
    }

    /// Like [`Self::top`], for the rows with the highest `rank`.
    pub fn top_by<R: Ord>(self, limit: usize, rank: impl Fn(&V) -> R) -> Ranking<K, V> {
        let row = |(key, entry): (K, Entry<V>)| Row { key, value: entry.value, exact: entry.max_lost.is_none() };
        let mut rows: Vec<Row<K, V>> = self.entries.into_iter().map(row).collect();
        rows.sort_by_key(|row| std::cmp::Reverse(rank(&row.value)));
        let more_rows = rows.len().saturating_sub(limit);
        rows.truncate(limit);
        Ranking { rows, more_rows, max_error: self.max_evicted }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_that_is_just_full_is_exact() {
        let mut table = BoundedTable::<u8, u64>::new(3, |count| *count);
        [1, 2, 3, 3, 2, 3].into_iter().for_each(|key| *table.row(key) += 1);
        let top = table.top(2);
        let rows: Vec<_> = top.rows.iter().map(|row| (row.key, row.value, row.exact)).collect();
        assert_eq!((rows, top.more_rows, top.max_error), (vec![(3, 3, true), (2, 2, true)], 1, None));
    }

    #[test]
    fn the_stated_error_bounds_every_row_that_is_kept_or_missing() {
        for capacity in [1, 2, 7, 64] {
            let (mut table, mut truth) = (BoundedTable::<u64, u64>::new(capacity, |count| *count), BTreeMap::new());
            let mut state = 1_u64;
            for step in 0..5000 {
                state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
                // One heavy key appears only in the second half, when the table has long been full.
                let key = if step > 2500 && step % 3 == 0 { 9999 } else { (state >> 33) % (1 + step % 500) };
                *table.row(key) += 1 + step % 4;
                *truth.entry(key).or_insert(0) += 1 + step % 4;
                assert!(table.entries.len() <= capacity);
            }
            let top = table.top(capacity);
            let error = top.max_error.unwrap();
            assert!(error <= 2 * truth.values().sum::<u64>() / capacity as u64, "{capacity}: {error}");
            for (key, weight) in truth {
                let (counted, exact) =
                    top.rows.iter().find(|row| row.key == key).map_or((0, false), |row| (row.value, row.exact));
                let allowed_error = if exact { 0 } else { error };
                assert!((counted..=counted + allowed_error).contains(&weight), "{capacity}: {key}");
            }
            assert!(capacity < 64 || top.rows[0].key == 9999);
        }
    }
}
