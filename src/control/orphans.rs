//! Emergency requests that a node was still finding an E-CSCF for, in case that node has died.

use std::collections::HashMap;
use std::time::Duration;

use super::post::Post;
use super::stored::call::Orphan;
use crate::pipeline::Sent;
use crate::time::Time;

const MOST_BYTES: usize = 16 << 20;
const LOOK_EVERY: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Orphans {
    /// By call.
    waiting: HashMap<u64, Orphan>,
    bytes: usize,
    next_look: Time,
}

impl Orphans {
    /// Takes the latest word on a call.
    pub fn update(&mut self, post: &Post<'_>, call: u64, orphan: Option<Orphan>) {
        self.bytes -= self.waiting.remove(&call).map_or(0, |earlier| earlier.bytes.len());
        let fits =
            |it: &Orphan| self.bytes + it.bytes.len() <= MOST_BYTES / if it.sent.known { 1 } else { 2 };
        if let Some(orphan) = orphan.filter(|it| it.until > post.cx.now && fits(it)) {
            self.bytes += orphan.bytes.len();
            self.waiting.insert(call, orphan);
        }
    }

    /// Those that this node has to carry on: from its own last run, and from the dead nodes whose heir it is.
    pub fn take_due(&mut self, post: &Post<'_>) -> Vec<Orphan> {
        let (nodes, now) = (&post.cx.shared.nodes, post.cx.now);
        if self.waiting.is_empty() || now < self.next_look {
            return Vec::new();
        }
        self.next_look = now + LOOK_EVERY;
        let is_ours = |sent: &Sent| match sent.token.node {
            // Until it serves, this node may not know who lives, nor who has taken its calls over.
            _ if !nodes.is_serving() => false,
            // Nodes that share only Redis may have the same number.
            node if node == nodes.own => sent.at == Time::default(),
            node => nodes.has_lived(node) && nodes.owner(node).is_none(),
        };
        let leaving = self.waiting.extract_if(|_, it| it.until <= now || is_ours(&it.sent));
        let leaving = leaving.map(|(_, orphan)| orphan).inspect(|orphan| self.bytes -= orphan.bytes.len());
        leaving.filter(|orphan| orphan.until > now).collect()
    }
}
