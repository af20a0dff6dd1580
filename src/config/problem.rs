//! What is wrong with a configuration, and how it is shown.

use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

/// Why a configuration cannot be used: the file, line and key, and what would be right.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(super) String);

pub type Result<T> = std::result::Result<T, Problem>;

#[derive(Debug)]
pub struct Problem {
    /// Like `port[0].addresses[1]`; empty for the file as a whole.
    pub key: String,
    /// Where it is in the text, if that is known yet.
    pub span: Option<Range<usize>>,
    pub message: String,
}

impl Problem {
    pub fn at(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), span: None, message: message.into() }
    }

    /// The key and the message, in one line.
    pub fn title(&self) -> String {
        if self.key.is_empty() { self.message.clone() } else { format!("{}: {}", self.key, self.message) }
    }

    /// The title, and below it the place in the file.
    pub fn render(&self, file: &str, text: &str) -> String {
        let Some(span) =
            self.span.clone().filter(|span| !text.is_empty() && text.get(span.clone()).is_some())
        else {
            return format!("{file}: {}", self.title());
        };
        // The first line of a long value is enough to find it.
        let end = text[span.clone()].find('\n').map_or(span.end, |length| span.start + length);
        let place =
            Snippet::source(text).path(file).annotation(AnnotationKind::Primary.span(span.start..end));
        Renderer::plain().render(&[Level::ERROR.no_name().primary_title(self.title()).element(place)])
    }
}

/// The one of `known` that `typed` is most likely a slip for.
pub fn closest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const SIMILAR_ENOUGH: f64 = 0.82;
    let typed = typed.to_ascii_lowercase();
    let scored = known.into_iter().map(|name| (strsim::jaro_winkler(&typed, name), name));
    scored
        .filter(|(score, _)| *score >= SIMILAR_ENOUGH)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}
