//! A parsed message: views into the bytes that it came in.

use smallvec::SmallVec;

use super::name::spelled_out;
use super::{Error, Name, Names, StartLine, list, number};

/// Where one header lies, with its folded lines and its line end.
#[derive(Clone, Copy, Debug)]
#[repr(align(8))]
pub(super) struct Field {
    pub name: Name,
    pub start: u16,
    pub colon: u16,
    pub end: u16,
}

const USUAL_HEADERS: usize = 64;
const MAX_HEADERS: usize = 512;
const BLANK: Field = Field { name: Name::Other, start: 0, colon: 0, end: 0 };

#[derive(Debug)]
pub(super) struct Index {
    /// The first `count` of these are the message's.
    pub room: SmallVec<[Field; USUAL_HEADERS]>,
    count: usize,
    pub present: Names,
    pub repeated: Names,
    /// The first header of each name that is present, and its place.
    first: [(Field, usize); Name::COUNT],
    /// Where the empty line starts.
    head_end: usize,
    /// Where the body starts, if the empty line is there.
    pub body: Option<usize>,
}

impl Index {
    pub fn new() -> Self {
        let (room, none) = (SmallVec::from_buf([BLANK; _]), Names::default());
        Self {
            room,
            count: 0,
            present: none,
            repeated: none,
            first: [(BLANK, 0); _],
            head_end: 0,
            body: None,
        }
    }

    /// Makes room for the most headers that a message may have. Says whether that is more than there was.
    pub fn grow(&mut self) -> bool {
        let grows = self.room.len() < MAX_HEADERS;
        self.room.resize(MAX_HEADERS, BLANK);
        grows
    }

    #[inline(always)]
    pub fn finish(&mut self, count: usize, head_end: usize, body: Option<usize>) {
        let (mut present, mut repeated) = (Names::default(), Names::default());
        // Backwards, so that the first of a name is the last to be noted.
        for (place, field) in self.room[..count].iter().enumerate().rev() {
            repeated = repeated.and(present.only(field.name));
            present = present.with(field.name);
            self.first[field.name as usize] = (*field, place);
        }
        (self.count, self.present, self.repeated, self.head_end, self.body) =
            (count, present, repeated, head_end, body);
    }

    #[inline]
    fn fields(&self) -> &[Field] {
        &self.room[..self.count]
    }
}

/// A request or a response.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) start: StartLine<'a>,
    pub(super) start_fault: Option<Error>,
    pub(super) index: &'a Index,
}

impl<'a> Message<'a> {
    /// The request line or status line.
    #[inline]
    pub fn start_line(&self) -> StartLine<'a> {
        self.start
    }

    /// All headers, in their order.
    #[inline]
    pub fn headers(&self) -> impl Iterator<Item = Header<'a>> + use<'a> {
        let bytes = self.bytes;
        self.index.fields().iter().map(move |&field| Header { bytes, field })
    }

    /// The value of the first header called `name`, in any case, long or compact.
    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        let name = spelled_out(name.as_bytes());
        self.headers().find(|header| spelled_out(header.name()).eq_ignore_ascii_case(name)).map(Header::value)
    }

    /// The body: all that follows the headers, less any surplus over Content-Length (RFC 3261 §18.3).
    pub fn body(&self) -> &'a [u8] {
        let rest = &self.bytes[self.index.body.unwrap_or(self.bytes.len())..];
        self.value(Name::ContentLength)
            .and_then(number)
            .and_then(|len| rest.get(..len as usize))
            .unwrap_or(rest)
    }

    /// The message as it came, from its start line on.
    pub(crate) fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// From the start line to the empty line.
    pub(crate) fn before_body(&self) -> &'a [u8] {
        &self.bytes[..self.index.body.unwrap_or(self.bytes.len())]
    }

    /// All header lines.
    pub(crate) fn head(&self) -> &'a [u8] {
        let start = self.index.fields().first().map_or(self.index.head_end, |field| field.start.into());
        &self.bytes[start..self.index.head_end]
    }

    #[inline]
    pub(crate) fn has(&self, name: Name) -> bool {
        self.index.present.has(name)
    }

    #[inline]
    pub(crate) fn first(&self, name: Name) -> Option<Header<'a>> {
        self.has(name).then(|| Header { bytes: self.bytes, field: self.index.first[name as usize].0 })
    }

    #[inline(always)]
    pub(crate) fn value(&self, name: Name) -> Option<&'a [u8]> {
        self.first(name).map(Header::value)
    }

    /// Every header called `name`.
    #[inline]
    pub(crate) fn all(&self, name: Name) -> impl Iterator<Item = Header<'a>> + use<'a> {
        let (bytes, first) = (self.bytes, self.index.first[name as usize].1);
        let fields = match (self.has(name), self.index.repeated.has(name)) {
            (false, _) => &[],
            (true, false) => &self.index.fields()[first..=first],
            (true, true) => &self.index.fields()[first..],
        };
        fields.iter().filter(move |field| field.name == name).map(move |&field| Header { bytes, field })
    }

    /// Every value of a header that is a list, whether commas or lines separate them (RFC 3261 §7.3.1).
    #[inline]
    pub(crate) fn list(&self, name: Name) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.all(name).flat_map(|header| list(header.value()))
    }
}

/// One header of a [`Message`].
#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    bytes: &'a [u8],
    field: Field,
}

impl<'a> Header<'a> {
    /// The name as it was written; empty for a line that has none.
    #[inline]
    pub fn name(self) -> &'a [u8] {
        self.bytes[self.field.start.into()..self.field.colon.into()].trim_ascii_end()
    }

    /// The value without the white space around it. Folds inside it stay.
    #[inline]
    pub fn value(self) -> &'a [u8] {
        match &self.bytes[self.field.colon.into()..self.field.end.into()] {
            [b':', b' ', value @ .., b'\r', b'\n']
                if matches!(value, [b'!'..=u8::MAX, .., b'!'..=u8::MAX]) =>
            {
                value
            }
            // From the end first, so that an empty value lies before its line end.
            [b':', value @ ..] | value => value.trim_ascii_end().trim_ascii_start(),
        }
    }

    /// Whether it has this name, in any case, long or compact.
    #[inline]
    pub(crate) fn is(self, name: &str) -> bool {
        spelled_out(self.name()).eq_ignore_ascii_case(name.as_bytes())
    }

    #[inline]
    pub(crate) fn known(self) -> Name {
        self.field.name
    }

    /// The whole header with its line end.
    #[inline]
    pub(crate) fn line(self) -> &'a [u8] {
        &self.bytes[self.field.start.into()..self.field.end.into()]
    }
}
