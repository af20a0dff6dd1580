//! What can be wrong with a message.

/// Why a message cannot be parsed or proxied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// More than 65,535 bytes or 512 headers.
    #[error("the message has more than 65,535 bytes or 512 headers")]
    TooLarge,
    /// The first line is neither a request line nor a status line.
    #[error("the first line is neither a request line nor a status line")]
    StartLine,
    /// The version is not SIP/2.0.
    #[error("the version is not SIP/2.0")]
    Version,
    /// The Request-URI breaks the grammar.
    #[error("the Request-URI is malformed")]
    RequestUri,
    /// A line has no name and colon, or holds a bare CR.
    #[error("a line is no header")]
    HeaderLine,
    /// No empty line ends the headers.
    #[error("no empty line ends the headers")]
    Unfinished,
    /// A header that every message needs is absent.
    #[error("{0} is missing")]
    Missing(&'static str),
    /// A header that may appear once appears again.
    #[error("{0} is repeated")]
    Repeated(&'static str),
    /// A header's value breaks the grammar, or disagrees with the message.
    #[error("{0} is wrong")]
    Value(&'static str),
}
