//! First-in, first-out lists of small numbers, from whose middle a member can leave at once.

const NONE: u16 = u16::MAX;

#[derive(Clone, Copy)]
pub struct List {
    first: u16,
    last: u16,
}

impl List {
    pub const EMPTY: Self = Self { first: NONE, last: NONE };

    pub fn first(self) -> Option<u16> {
        (self.first != NONE).then_some(self.first)
    }
}

#[derive(Clone, Copy)]
struct Link {
    previous: u16,
    next: u16,
}

/// The links of any number of lists. A member is in one of them at most.
pub struct Links(Box<[Link]>);

impl Links {
    pub fn new(members: usize) -> Self {
        assert!(members < usize::from(NONE));
        Self(vec![Link { previous: NONE, next: NONE }; members].into())
    }

    #[inline]
    pub fn push(&mut self, list: &mut List, member: u16) {
        self.0[usize::from(member)] = Link { previous: list.last, next: NONE };
        *self.0.get_mut(usize::from(list.last)).map_or(&mut list.first, |last| &mut last.next) = member;
        list.last = member;
    }

    #[inline]
    pub fn remove(&mut self, list: &mut List, member: u16) {
        let Link { previous, next } = self.0[usize::from(member)];
        *self.0.get_mut(usize::from(previous)).map_or(&mut list.first, |link| &mut link.next) = next;
        *self.0.get_mut(usize::from(next)).map_or(&mut list.last, |link| &mut link.previous) = previous;
    }

    pub fn iter(&self, list: List) -> impl Iterator<Item = u16> {
        let mut next = list.first;
        std::iter::from_fn(move || {
            let link = self.0.get(usize::from(next))?;
            Some(std::mem::replace(&mut next, link.next))
        })
    }
}
