//! The end of a sequence, kept within a number of bytes.

use std::collections::VecDeque;

use weavelet_wire::operator::control::Page;

pub(crate) struct Ring<T> {
    items: VecDeque<(T, usize)>,
    /// How many have been dropped from the front.
    first: u64,
    weight: usize,
    capacity: usize,
}

impl<T: Clone> Ring<T> {
    pub(crate) const fn new(capacity: usize) -> Self {
        Self { items: VecDeque::new(), first: 0, weight: 0, capacity }
    }

    pub(crate) fn push(&mut self, item: T, weight: usize) {
        self.items.push_back((item, weight));
        self.weight += weight;
        while self.weight > self.capacity
            && let Some((_, weight)) = self.items.pop_front()
        {
            self.weight -= weight;
            self.first += 1;
        }
    }

    /// All from position `from` on.
    pub(crate) fn page(&self, from: u64) -> Page<T> {
        let skipped = usize::try_from(from.saturating_sub(self.first)).unwrap_or(usize::MAX);
        Page {
            items: self.items.iter().skip(skipped).map(|(item, _)| item.clone()).collect(),
            missed: self.first.saturating_sub(from),
            next: self.first + self.items.len() as u64,
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_reader_learns_what_it_missed() {
        let mut ring = super::Ring::new(3);
        (0..5).for_each(|item| ring.push(item, 1));
        let page = |from| (ring.page(from).items, ring.page(from).missed, ring.page(from).next);
        assert_eq!(
            [page(1), page(4), page(9)],
            [(vec![2, 3, 4], 1, 5), (vec![4], 0, 5), (vec![], 0, 5)]
        );
    }
}
