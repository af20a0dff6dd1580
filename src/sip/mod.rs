//! Zero-copy SIP parsing (RFC 3261 §7).
//!
//! A [`Parser`] splits a message into its start line, headers and body. Everything it returns borrows
//! from the input, and it allocates nothing for a message of up to 64 headers.
//!
//! ```
//! use sosedge::sip::{Parser, StartLine};
//!
//! let mut parser = Parser::new();
//! let message = parser.parse(b"INVITE urn:service:sos SIP/2.0\r\ni: 7@phone\r\n\r\nv=0\r\n")?;
//! assert!(matches!(message.start_line(), StartLine::Request { uri: b"urn:service:sos", .. }));
//! assert_eq!(message.header("Call-ID"), Some(&b"7@phone"[..]));
//! assert_eq!(message.body(), b"v=0\r\n");
//! # Ok::<(), sosedge::sip::Error>(())
//! ```
//!
//! Parsing is lenient, because an emergency request must not be lost to a cosmetic fault: lines may end
//! in a bare LF, and a line that is no header does not hide the others. [`Message::validate`] is strict
//! about all that a proxy relies on.

mod address;
mod call_id;
mod error;
mod frame;
mod message;
mod multipart;
mod name;
mod parser;
mod splice;
mod start;
mod text;
mod transport;
mod uri;
mod validate;
mod via;

pub use error::Error;
pub use message::{Header, Message};
pub use parser::Parser;
pub use start::StartLine;

pub(crate) use address::Address;
pub(crate) use call_id::call_id;
pub(crate) use frame::{Frame, Framer};
pub(crate) use multipart::Part;
pub(crate) use name::{Name, Names};
pub(crate) use splice::{Splice, Write, hex};
pub(crate) use start::{Method, first_word, request_target};
pub(crate) use text::{Param, Params, auth_params, is_token, list, number};
pub(crate) use transport::Transport;
pub(crate) use uri::Uri;
pub(crate) use validate::{CSeq, Essentials};
pub(crate) use via::{MAGIC_COOKIE, Via};

/// The port of a URI or Via that names none (RFC 3261 §19.1.2).
pub(crate) const DEFAULT_PORT: u16 = 5060;
