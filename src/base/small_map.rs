//! An ordered map that takes little memory while it has few entries, and none while it has none.
//!
//! A `BTreeMap` allocates room for eleven entries with its first, and keeps it after its last. A region has
//! over a dozen maps, and in a small region most of them never get a second entry.

use std::collections::{BTreeMap, btree_map};
use std::ops::{Bound, Index, RangeBounds};

use super::tuning::FEW_ENTRIES;

/// The methods mean what those of `BTreeMap` do.
#[derive(Clone, Debug)]
pub struct SmallMap<K, V>(Entries<K, V>);

#[derive(Clone, Debug)]
enum Entries<K, V> {
    /// In order of key.
    Few(Vec<(K, V)>),
    /// It stays a tree until it is empty, so a map whose size wavers is not converted over and over.
    Many(BTreeMap<K, V>),
}

impl<K, V> Default for SmallMap<K, V> {
    fn default() -> Self {
        Self(Entries::Few(Vec::new()))
    }
}

fn find<K: Ord, V>(list: &[(K, V)], key: &K) -> Result<usize, usize> {
    list.binary_search_by(|(other, _)| other.cmp(key))
}

impl<K: Ord + Copy, V> SmallMap<K, V> {
    pub fn len(&self) -> usize {
        match &self.0 {
            Entries::Few(list) => list.len(),
            Entries::Many(tree) => tree.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        match &self.0 {
            Entries::Few(list) => find(list, key).ok().map(|at| &list[at].1),
            Entries::Many(tree) => tree.get(key),
        }
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        match &mut self.0 {
            Entries::Few(list) => find(list, key).ok().map(|at| &mut list[at].1),
            Entries::Many(tree) => tree.get_mut(key),
        }
    }

    /// As `entry(key).or_default()`.
    pub fn or_default(&mut self, key: K) -> &mut V
    where
        V: Default,
    {
        if matches!(&self.0, Entries::Few(list) if find(list, &key).is_err()) {
            self.insert(key, V::default());
        }
        match &mut self.0 {
            Entries::Few(list) => {
                let at = find(list, &key).expect("it was there, or has been added");
                &mut list[at].1
            }
            Entries::Many(tree) => tree.entry(key).or_default(),
        }
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let list = match &mut self.0 {
            Entries::Few(list) => list,
            Entries::Many(tree) => return tree.insert(key, value),
        };
        match find(list, &key) {
            Ok(at) => return Some(std::mem::replace(&mut list[at].1, value)),
            Err(at) if list.len() < FEW_ENTRIES => {
                // Left to itself, a vector would start with room for four.
                if list.len() == list.capacity() {
                    list.reserve_exact(list.len().max(1));
                }
                list.insert(at, (key, value));
            }
            Err(_) => self.0 = Entries::Many(list.drain(..).chain([(key, value)]).collect()),
        }
        None
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let value = match &mut self.0 {
            Entries::Few(list) => find(list, key).ok().map(|at| list.remove(at).1),
            Entries::Many(tree) => tree.remove(key),
        }?;
        self.free_if_empty();
        Some(value)
    }

    pub fn pop_first(&mut self) -> Option<(K, V)> {
        let entry = match &mut self.0 {
            Entries::Few(list) => (!list.is_empty()).then(|| list.remove(0)),
            Entries::Many(tree) => tree.pop_first(),
        }?;
        self.free_if_empty();
        Some(entry)
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        match &mut self.0 {
            Entries::Few(list) => list.retain_mut(|(key, value)| keep(key, value)),
            Entries::Many(tree) => tree.retain(keep),
        }
        self.free_if_empty();
    }

    fn free_if_empty(&mut self) {
        if self.is_empty() {
            *self = Self::default();
        }
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> Iter<'_, K, V> {
        let list = match &self.0 {
            Entries::Few(list) => list,
            Entries::Many(tree) => return Iter::Many(tree.range(keys)),
        };
        let start = match keys.start_bound() {
            Bound::Included(start) => list.partition_point(|(key, _)| key < start),
            Bound::Excluded(start) => list.partition_point(|(key, _)| key <= start),
            Bound::Unbounded => 0,
        };
        let rest = &list[start..];
        let count = rest.partition_point(|(key, _)| keys.contains(key));
        Iter::Few(rest[..count].iter())
    }

    pub fn iter(&self) -> Iter<'_, K, V> {
        self.range(..)
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    pub fn first_key_value(&self) -> Option<(&K, &V)> {
        match &self.0 {
            Entries::Few(list) => list.first().map(|(key, value)| (key, value)),
            Entries::Many(tree) => tree.first_key_value(),
        }
    }
}

impl<K: Ord + Copy, V> Index<&K> for SmallMap<K, V> {
    type Output = V;

    fn index(&self, key: &K) -> &V {
        self.get(key).expect("the key is in the map")
    }
}

impl<K: Ord + Copy, V> Extend<(K, V)> for SmallMap<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl<K: Ord + Copy, V> FromIterator<(K, V)> for SmallMap<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        map.extend(entries);
        map
    }
}

pub enum Iter<'a, K, V> {
    Few(std::slice::Iter<'a, (K, V)>),
    Many(btree_map::Range<'a, K, V>),
}

impl<'a, K, V> Iterator for Iter<'a, K, V> {
    type Item = (&'a K, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Few(list) => list.next().map(|(key, value)| (key, value)),
            Self::Many(tree) => tree.next(),
        }
    }
}

impl<K, V> DoubleEndedIterator for Iter<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Few(list) => list.next_back().map(|(key, value)| (key, value)),
            Self::Many(tree) => tree.next_back(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_acts_as_a_tree_and_holds_nothing_when_empty() {
        let mut random = fastrand::Rng::with_seed(1);
        for keys in [1, FEW_ENTRIES, 4 * FEW_ENTRIES] {
            let mut map = SmallMap::default();
            let mut tree = BTreeMap::new();
            for step in 0..20_000 {
                let key = random.usize(..keys);
                match random.u8(..32) {
                    0 => {
                        map.retain(|&other, _| other < key);
                        tree.retain(|&other, _| other < key);
                    }
                    1..3 => assert_eq!(map.pop_first(), tree.pop_first()),
                    3..12 => assert_eq!(map.remove(&key), tree.remove(&key)),
                    12..20 => assert_eq!(map.or_default(key), tree.entry(key).or_default()),
                    _ => assert_eq!(map.insert(key, step), tree.insert(key, step)),
                }
                let low = random.usize(..keys);
                let high = random.usize(low..=keys);
                let above = (Bound::Excluded(low), Bound::Unbounded);
                assert!(map.iter().eq(&tree));
                assert!(map.range(low..high).eq(tree.range(low..high)));
                assert!(map.range(..=high).rev().eq(tree.range(..=high).rev()));
                assert!(map.range(above).eq(tree.range(above)));
                assert_eq!(map.get(&low), tree.get(&low));
                assert_eq!(map.get_mut(&high), tree.get_mut(&high));
                assert_eq!(map.first_key_value(), tree.first_key_value());
                assert_eq!(map.len(), tree.len());
                assert_eq!(matches!(&map.0, Entries::Few(list) if list.capacity() == 0), tree.is_empty());
            }
        }
    }
}
