//! XML from strangers, as a tree of bounded size.

use quick_xml::events::{BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion, escape};

use crate::text;

pub const LONGEST: usize = 1 << 20;
const DEEPEST: usize = 32;
const MOST_ELEMENTS: usize = 32_768;
const MOST_ATTRIBUTES: usize = 32;

/// Without a line end: Kamailio reads only the first line of a dereferenced location.
pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>";

pub type Namespace = &'static str;

pub const PIDF: Namespace = "urn:ietf:params:xml:ns:pidf";
pub const DATA_MODEL: Namespace = "urn:ietf:params:xml:ns:pidf:data-model";
pub const GEOPRIV: Namespace = "urn:ietf:params:xml:ns:pidf:geopriv10";
pub const CIVIC: Namespace = "urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr";
pub const GML: Namespace = "http://www.opengis.net/gml";
pub const SHAPES: Namespace = "http://www.opengis.net/pidflo/1.0";
pub const LOST: Namespace = "urn:ietf:params:xml:ns:lost1";
pub const HELD: Namespace = "urn:ietf:params:xml:ns:geopriv:held";
pub const IDENTITY: Namespace = "urn:ietf:params:xml:ns:geopriv:held:id";

/// Why a document says nothing. It never quotes the document, so it can go into a log or an answer.
pub type Fault = &'static str;
const MALFORMED: Fault = "the XML is not well-formed";

#[derive(Debug, Default)]
pub struct Element {
    /// Empty if it is none of ours.
    pub namespace: Namespace,
    pub name: String,
    attributes: Vec<(String, String)>,
    text: String,
    pub children: Vec<Element>,
}

impl Element {
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        if bytes.len() > LONGEST {
            return Err("the XML is too long");
        }
        let text = text::decode(bytes).content;
        let mut reader = NsReader::from_str(&text);
        reader.config_mut().expand_empty_elements = true;
        let (mut open, mut count) = (Vec::<Self>::new(), 0);
        loop {
            let (namespace, event) = reader.read_resolved_event().or(Err(MALFORMED))?;
            match (event, open.last_mut()) {
                (Event::Start(start), _) => {
                    count += 1;
                    if open.len() == DEEPEST || count > MOST_ELEMENTS {
                        return Err("the XML is nested too deeply or has too many elements");
                    }
                    open.push(Self::open(&namespace, &start));
                }
                (Event::End(_), _) => {
                    let element = open.pop().ok_or(MALFORMED)?;
                    let Some(parent) = open.last_mut() else { return Ok(element) };
                    parent.children.push(element);
                }
                (Event::Text(text), Some(element)) => element.text += &text,
                (Event::CData(text), Some(element)) => element.text += &text,
                (Event::GeneralRef(name), Some(element)) => {
                    element.text += &escape::unescape(&format!("&{};", &*name)).or(Err(MALFORMED))?;
                }
                (Event::DocType(_), _) => return Err("the XML has a DTD"),
                (Event::Eof, _) => return Err(MALFORMED),
                _ => {}
            }
        }
    }

    fn open(namespace: &ResolveResult, start: &BytesStart) -> Self {
        let known = [PIDF, DATA_MODEL, GEOPRIV, CIVIC, GML, SHAPES, LOST, HELD, IDENTITY];
        let namespace = match namespace {
            // The first is in RFC 5222's own examples.
            ResolveResult::Bound(it) => match it.0 {
                "http://www.opengis.net/" | "http://www.opengis.net/gml/3.2" => GML,
                name => known.into_iter().find(|known| *known == name).unwrap_or(""),
            },
            ResolveResult::Unbound | ResolveResult::Unknown(_) => "",
        };
        let attributes = start.attributes().take(MOST_ATTRIBUTES).flatten().filter_map(|attribute| {
            let name = Some(attribute.key.0).filter(|name| !name.starts_with("xml"))?;
            Some((name.into(), attribute.normalized_value(XmlVersion::Implicit1_0).ok()?.trim().into()))
        });
        let name = start.local_name().into_inner().into();
        Self { namespace, name, attributes: attributes.collect(), ..Self::default() }
    }

    pub fn is(&self, namespace: Namespace, name: &str) -> bool {
        self.name == name && self.namespace == namespace
    }

    pub fn all(&self, namespace: Namespace, name: &'static str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.is(namespace, name))
    }

    pub fn child(&self, namespace: Namespace, name: &'static str) -> Option<&Self> {
        self.all(namespace, name).next()
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn text(&self) -> &str {
        self.text.trim()
    }
}

/// Text as it may stand in an element or between an attribute's quotes.
pub fn escaped(text: &str) -> String {
    escape::escape(text::plain(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")).into_owned()
}

/// Whether an eCall's control block says that the data has arrived (RFC 8147 §9.1.1).
pub fn confirms_receipt(block: &[u8]) -> bool {
    let is_receipt =
        |it: &Element| it.name == "ack" && matches!(it.attribute("received"), Some("true" | "1"));
    Element::parse(block).is_ok_and(|root| root.children.iter().any(is_receipt))
}
