//! A bounded list of numbered entries, which a reader can follow as it grows.

use std::collections::VecDeque;

use serde::Serialize;

const MAX_ENTRIES: usize = 200_000;

#[derive(Clone, Serialize)]
pub(super) struct Numbered<T> {
    seq: u64,
    #[serde(flatten)]
    entry: T,
}

#[derive(Serialize)]
pub(super) struct Page<T> {
    pub(super) items: Vec<T>,
    /// How many of the wanted items were pushed out by newer ones.
    pub(super) lost: u64,
}

/// The newest entries, numbered from 1.
pub(super) struct Log<T> {
    entries: VecDeque<Numbered<T>>,
    last_seq: u64,
    cleared_seq: u64,
}

impl<T> Default for Log<T> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), last_seq: 0, cleared_seq: 0 }
    }
}

impl<T: Clone> Log<T> {
    pub(super) fn push(&mut self, entry: T) -> u64 {
        if self.is_full() {
            self.entries.pop_front();
        }
        self.last_seq += 1;
        self.entries.push_back(Numbered { seq: self.last_seq, entry });
        self.last_seq
    }

    pub(super) fn is_full(&self) -> bool {
        self.entries.len() == MAX_ENTRIES
    }

    pub(super) fn pop_oldest(&mut self) -> Option<T> {
        self.entries.pop_front().map(|numbered| numbered.entry)
    }

    pub(super) fn update(&mut self, seq: u64, change: impl FnOnce(&mut T)) {
        let place = seq.checked_sub(self.gone() + 1);
        if let Some(numbered) = place.and_then(|place| self.entries.get_mut(place as usize)) {
            change(&mut numbered.entry);
        }
    }

    pub(super) fn after(&self, seq: u64) -> Page<Numbered<T>> {
        let items = self.entries.iter().skip(seq.saturating_sub(self.gone()) as usize).cloned().collect();
        Page { items, lost: self.gone().saturating_sub(seq.max(self.cleared_seq)) }
    }

    fn gone(&self) -> u64 {
        self.last_seq - self.entries.len() as u64
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.cleared_seq = self.last_seq;
    }
}
