//! Zero-copy SIP parsing and editing.
