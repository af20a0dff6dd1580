//! What the E-CSCF asks, and what it is told.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::sip::Message;

pub struct Query<'a> {
    /// The asker's name for the call. With the same From it gets the same answer until it is released.
    pub call: &'a [u8],
    pub request: &'a Message<'a>,
    /// A service URN.
    pub service: &'a str,
    /// The caller is granted privacy: the location chooses the route, and no PSAP can fetch it.
    pub private: bool,
    /// For how long the asker waits. It cuts a longer `lrf.timeout_ms` short.
    pub patience: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    /// In the order in which to try them, before the default PSAP. There may be none.
    pub routes: Vec<Route>,
    /// A location URI for Geolocation, toward whichever PSAP is tried.
    pub reference: Option<String>,
    /// Where the location came from.
    pub source: &'static str,
    /// The caller's location is far from its cell.
    pub mismatch: bool,
}

impl Default for Answer {
    fn default() -> Self {
        Self {
            routes: Vec::new(),
            reference: None,
            source: crate::location::Source::None.label(),
            mismatch: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    /// A `sip:`, `sips:` or `tel:` URI that can stand in a header as it is.
    #[serde(serialize_with = "write_shared", deserialize_with = "read_shared")]
    pub uri: Arc<str>,
    /// The last routing option.
    pub last_resort: bool,
    pub max_calls: Option<u32>,
    /// The ESQK, as a tel URI for P-Asserted-Identity.
    pub key: Option<String>,
}

fn write_shared<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(text)
}

fn read_shared<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Arc<str>, D::Error> {
    String::deserialize(deserializer).map(Into::into)
}
