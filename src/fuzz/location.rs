//! Where a caller is: multipart bodies and access networks in a request, and PIDF-LO, LoST and HELD as XML.

use super::lies_in;
use crate::location::{Civic, Form, Location, Position, Shape, gml, pidf};
use crate::lrf::caller::{self, Caller};
use crate::lrf::protocol::held::{self, ResponseTime};
use crate::lrf::protocol::lost::{self, FindService, Reply};
use crate::sip::{Message, Parser};
use crate::xml::{self, Element, LOST};

const SOS: &str = "urn:service:sos";

pub fn seeds() -> Vec<Vec<u8>> {
    let corners: Vec<_> = [(1.0, 179.0), (1.5, -177.0), (3.0, 178.0), (1.0, 179.0)]
        .map(|(lat, lon)| Position { lat, lon })
        .into();
    let forms = [
        Form::Point,
        Form::Circle { radius: 850.5 },
        Form::Ellipse { major: 70.0, minor: 30.0, orientation: 43.0, vertical: Some(9.0) },
        Form::ArcBand { inner: 3500.0, outer: 4100.0, start: 20.0, opening: 120.0 },
        Form::Polygon { corners: corners.clone(), height: Some(2.4) },
    ];
    let civic = Civic::new([(0, "DE"), (3, "Köln"), (22, "050667")]).unwrap();
    let shapes = forms.map(|form| Shape { origin: corners[0], altitude: Some(26.0), form }.into());
    let mut texts = Vec::new();
    for location in shapes.into_iter().chain([civic.clone().into()]) {
        let location = Location { method: Some("A&B".into()), ..location };
        texts.extend([pidf::write(&location, 0, Some("tel:+1555")), lost::request(&location, SOS)]);
    }
    let area = gml::write_area([corners.clone(), corners].into_iter()) + &civic.write();
    texts.extend([
        format!(
            "INVITE {SOS} SIP/2.0\r\nFrom: <sip:a@b>\r\nP-Asserted-Identity: <sip:a@b>, <tel:+1555>\r\n\
             Contact: <sip:c>;+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"\r\n\
             P-Access-Network-Info: 3GPP-NR;utran-cell-id-3gpp=00101000001000000001;network-provided, \
             3GPP-GERAN;cgi-3gpp=0010100010001, IEEE-802.11;i-wlan-node-id=020000000001, ADSL;dsl-location=\"a\"\r\n\
             Cellular-Network-Info: 3GPP-E-UTRAN;utran-cell-id-3gpp=0010100010000001\r\n\
             Geolocation: <cid:a%40b>, <https://lis.example/1>\r\nContent-Type: multipart/mixed;boundary=\"b\"\r\n\r\n\
             --b\r\nContent-Type: multipart/related;\r\n boundary=c\r\n\r\n--c\r\n\r\nv=0\r\n--c--\r\n\
             --b\r\nContent-ID: <a@b>\r\nContent-Type: application/pidf+xml\r\n\r\n{}\r\n--b--\r\n",
            texts[0]
        ),
        format!(
            "<findServiceResponse xmlns='{LOST}'><mapping expires='2030-01-01T00:00:00+01:00' source='a'>\
             <serviceBoundary>{area}</serviceBoundary><uri>sip:psap@example.net</uri><uri>tel:+1555</uri></mapping>\
             <warnings/></findServiceResponse>"
        ),
        held::response(Some(("https://lis.example/1", 0)), &texts[0]),
        held::request(ResponseTime::Routing, Some("tel:+1555")),
        held::error(("timeout", "<![CDATA[late]]>")),
        lost::errors("lost.example", ("notFound", "no")),
        "<control><ack received='true'/></control>".into(),
    ]);
    texts.into_iter().map(Into::into).collect()
}

pub fn check(input: &[u8]) {
    match Parser::new().parse(input) {
        Ok(request) => check_request(&request),
        Err(_) => check_document(input),
    }
}

fn check_request(request: &Message<'_>) {
    let mut rest = request.body();
    for part in request.parts() {
        assert!(lies_in(part.whole, rest) && lies_in(part.body, part.whole), "parts overlap");
        rest = &rest[part.whole.as_ptr_range().end.addr() - rest.as_ptr().addr()..];
    }
    assert!(request.parts().count() <= 64 && caller::references(request).count() <= 8);
    assert!(caller::accesses(request).filter(|access| !access.to_string().is_empty()).count() <= 16);
    let caller = Caller::of(request);
    let asked = held::request(ResponseTime::Routing, caller.identity.as_deref());
    assert!(held::Request::parse(asked.as_bytes()).is_ok(), "{asked}");
    if let Some(Ok(location)) = caller::location(request) {
        check_location(&location, caller.callback.as_deref());
    }
}

fn check_document(bytes: &[u8]) {
    let Ok(root) = Element::parse(bytes) else { return };
    match root.name.as_str() {
        "findService" => FindService::parse(bytes).iter().for_each(|asked| {
            check_location(&asked.location, Some(&asked.id));
            let again = FindService::parse(lost::request(&asked.location, &asked.service).as_bytes());
            assert_eq!(again.map(|again| again.service).as_ref(), Ok(&asked.service));
        }),
        "locationRequest" => assert!(held::Request::parse(bytes).iter().all(|asked| asked.types.len() <= 8)),
        _ if root.namespace == LOST => {
            let Ok(Reply::Found(found)) = Reply::parse(bytes) else { return };
            // Each goes into a Route or a Contact.
            let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"<>".contains(&byte);
            assert!((1..=4).contains(&found.uris.len()) && found.uris.concat().bytes().all(is_plain));
            assert!(found.civic.iter().all(|area| area.contains(area)));
        }
        "control" => {
            assert!(!xml::confirms_receipt(bytes) || root.children.iter().any(|it| it.name == "ack"))
        }
        _ => held::parse_response(bytes).iter().for_each(|location| check_location(location, None)),
    }
}

/// A location is on the earth, and reaches the PSAP and the store as it is.
fn check_location(location: &Location, callback: Option<&str>) {
    let written = pidf::write(location, 0, callback);
    let again = pidf::parse(written.as_bytes()).unwrap_or_else(|why| panic!("{why}: {written}"));
    assert_eq!(again.civic.map(|it| it.fields()), location.civic.as_ref().map(Civic::fields), "{written}");
    assert_eq!(again.shape.map(|it| it.centre()), location.shape.as_ref().map(Shape::centre), "{written}");
    if let Some(shape) = &location.shape {
        for place in shape.outline().into_iter().chain([shape.centre()]) {
            assert!(Position::new(place.lat, place.lon).is_some(), "{shape:?}");
        }
        assert!(shape.reach().is_finite(), "{shape:?}");
    }
    serde_json::from_str::<Location>(&serde_json::to_string(location).unwrap()).unwrap();
}
