//! Who is registered on which flow. The control thread writes; workers read without waiting.

use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};

use super::Flow;
use crate::simd;
use crate::time::Time;

/// One public identity's registration on one flow (TS 24.229 §5.2.2.1).
#[derive(Clone, Debug)]
pub struct Binding {
    pub flow: Flow,
    /// The digest of the registered identity.
    pub user: u64,
    /// The identities that may be asserted, the default first. A barred identity is not among them.
    pub identities: Box<[Box<[u8]>]>,
    /// As one Route value; empty if the registrar gave none.
    pub service_route: Box<[u8]>,
    pub emergency: bool,
    /// The registered identity belongs to another network.
    pub roamer: bool,
    /// No NAT lay on its way, so its address is the phone's alone.
    pub is_direct: bool,
    /// The id of the key in its Path.
    pub path_key: u8,
    pub expires: Time,
    /// When it was last registered or, if it is for emergencies, used.
    pub used: Time,
}

pub type Bucket = Vec<Arc<Binding>>;
pub type Bindings = Buckets<Arc<Binding>>;

/// A change replaces one bucket, which holds a flow or two.
pub struct Buckets<T> {
    buckets: Box<[ArcSwapOption<Vec<T>>]>,
}

impl<T> Buckets<T> {
    pub fn new(capacity: usize) -> Self {
        Self { buckets: simd::resident(capacity.div_ceil(2), ArcSwapOption::empty) }
    }

    pub fn len(&self) -> usize {
        self.buckets.len()
    }

    /// The bucket for a flow's digest.
    pub fn place(&self, flow: u64) -> usize {
        flow as usize % self.buckets.len()
    }

    pub fn load(&self, place: usize) -> View<T> {
        View(self.buckets[place].load())
    }

    /// Returns the old bucket, for the writer to keep until no worker can be the last to hold it.
    pub fn replace(&self, place: usize, bucket: Vec<T>) -> Option<Arc<Vec<T>>> {
        self.buckets[place].swap((!bucket.is_empty()).then(|| Arc::new(bucket)))
    }
}

/// One bucket as it was when it was loaded.
pub struct View<T = Arc<Binding>>(Guard<Option<Arc<Vec<T>>>>);

impl<T> View<T> {
    pub fn all(&self) -> &[T] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }
}

impl View {
    pub fn on(&self, flow: Flow, now: Time) -> impl Iterator<Item = &Binding> + Clone {
        self.all()
            .iter()
            .map(Arc::as_ref)
            .filter(move |binding| binding.flow == flow && binding.expires > now)
    }
}
