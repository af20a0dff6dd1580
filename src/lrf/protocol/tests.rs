//! The RFCs' own examples, and what a stranger may send instead.

use super::held::{self, ResponseTime};
use super::lost::{self, FindService, Reply};
use crate::location::{Civic, Form, Location, Position, Shape, pidf};
use crate::lrf::tests::{point, presence};
use crate::skip;

fn example(name: &str) -> Option<Vec<u8>> {
    Some(std::fs::read(skip::corpus()?.join(format!("xml/{name}.xml"))).unwrap())
}

fn at(lat: f64, lon: f64) -> Position {
    Position { lat, lon }
}

fn shape(origin: Position, altitude: Option<f64>, form: Form) -> Option<Shape> {
    Some(Shape { origin, altitude, form })
}

#[test]
fn each_pidf_lo_reads_as_its_rfc_says_and_survives_being_written() {
    let Some(corpus) = skip::corpus() else { return };
    let (town, circle) = (at(42.5463, -73.2512), Form::Circle { radius: 850.24 });
    let polygon = |corners: &[(f64, f64)], altitude, height| {
        let corners: Vec<_> = corners.iter().chain(&corners[..1]).map(|&(lat, lon)| at(lat, lon)).collect();
        shape(corners[0], altitude, Form::Polygon { corners, height })
    };
    let hexagon = [
        (43.311, -73.422),
        (43.111, -73.322),
        (43.111, -73.222),
        (43.311, -73.122),
        (43.411, -73.222),
        (43.411, -73.322),
    ];
    let square =
        [(42.556844, -73.248157), (42.656844, -73.248157), (42.656844, -73.348157), (42.556844, -73.348157)];
    let ellipse = Form::Ellipse { major: 1275.0, minor: 670.0, orientation: 43.2, vertical: None };
    let ellipsoid = Form::Ellipse { major: 7.7156, minor: 3.31, orientation: 90.0, vertical: Some(28.7) };
    let band = Form::ArcBand { inner: 3594.0, outer: 4148.0, start: 20.0, opening: 20.0 };
    let store = "country=AU,A1=NSW,A3=Wollongong,A4=North Wollongong,RD=Flinders,STS=Street,RDBR=Campbell Street,\
        LMK=Gilligan's Island,LOC=Corner,NAM=Video Rental Store,PC=2500,ROOM=Westerns and Classics,PLC=store,\
        POBOX=Private Box 15";
    let expected = [
        ("point2d-rfc5491-5.2.1", shape(at(-34.407, 150.883), None, Form::Point), None),
        ("point3d-rfc5491-5.2.1", shape(at(-34.407, 150.883), Some(24.8), Form::Point), None),
        ("polygon-pos-rfc5491-5.2.2", polygon(&hexagon, None, None), None),
        ("polygon-poslist-rfc5491-5.2.2", polygon(&hexagon, None, None), None),
        ("circle-rfc5491-5.2.3", shape(town, None, circle.clone()), None),
        ("ellipse-rfc5491-5.2.4", shape(town, None, ellipse), None),
        ("arcband-rfc5491-5.2.5", shape(at(-43.5723, 153.2176), None, band), None),
        ("sphere-rfc5491-5.2.6", shape(town, Some(26.3), circle), None),
        ("ellipsoid-rfc5491-5.2.7", shape(town, Some(26.3), ellipsoid), None),
        ("prism-rfc5491-5.2.8", polygon(&square, Some(36.6), Some(2.4)), None),
        ("point-and-civic-rfc5491-3.2", shape(at(-43.5723, 153.2176), None, Form::Point), Some("FLR=2")),
        ("device-and-person-rfc5491-3.4", None, Some(store)),
        ("point-rfc6442-5.1", shape(at(32.86726, -97.16054), None, Form::Point), None),
        ("two-locations-rfc6442-5.2", shape(at(32.86726, -97.16054), None, Form::Point), None),
    ];
    let names = std::fs::read_dir(corpus.join("xml")).unwrap().map(|file| file.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().starts_with("pidf-")).count(), expected.len());
    for (name, shape, address) in expected {
        let read = pidf::parse(&example(&format!("pidf-{name}")).unwrap()).unwrap();
        assert_eq!(
            (&read.shape, read.civic.as_ref().map(Civic::to_string).as_deref()),
            (&shape, address),
            "{name}"
        );
        assert_eq!(
            pidf::parse(pidf::write(&read, 0, Some("sip:<&\">")).as_bytes()).as_ref(),
            Ok(&read),
            "{name}"
        );
        let asked = FindService::parse(lost::request(&read, "urn:service:sos").as_bytes()).unwrap().location;
        assert_eq!(
            asked.shape.map(|it| (it.centre(), it.altitude)),
            shape.map(|it| (it.centre(), None)),
            "{name}"
        );
    }
}

#[test]
fn a_centre_is_where_the_caller_is() {
    let form = Form::ArcBand { inner: 9000.0, outer: 11_000.0, start: 80.0, opening: 20.0 };
    let band = shape(at(0.0, 0.0), None, form).unwrap();
    assert!(band.centre().metres_to(at(0.0, 0.09)) < 50.0, "{band}");
    let corners = vec![at(1.0, 179.0), at(1.0, -177.0), at(3.0, -177.0), at(3.0, 179.0), at(1.0, 179.0)];
    let across = shape(corners[0], None, Form::Polygon { corners, height: None }).unwrap();
    assert!(across.centre().metres_to(at(2.0, -179.0)) < 1.0, "{across}");
}

#[test]
fn the_lost_requests_read_as_rfc_5222_says() {
    let Some(geodetic) = example("lost-request-geodetic-rfc5222-8.2.1") else { return };
    let expected = FindService {
        id: "6020688f1ce1896d".into(),
        location: Shape::around(at(37.775, -122.422), 0.0).into(),
        service: "urn:service:sos.police".into(),
        wants_boundary: true,
        wants_validation: false,
    };
    assert_eq!(FindService::parse(&geodetic), Ok(expected));
    let civic = FindService::parse(&example("lost-request-civic-rfc5222-8.2.2").unwrap()).unwrap();
    assert_eq!(
        civic.location.to_string(),
        "country=DE,A1=Bavaria,A3=Munich,A6=Otto-Hahn-Ring,HNO=6,PC=81675"
    );
}

#[test]
fn the_lost_answers_read_as_rfc_5222_says() {
    let Some(_) = skip::corpus() else { return };
    let reply = |name: &str| Reply::parse(&example(&format!("lost-{name}")).unwrap()).unwrap();
    let found = |name| if let Reply::Found(found) = reply(name) { found } else { panic!("{name}") };
    for (name, expires) in
        [("response-geodetic-rfc5222-8.2.1", Some(1_167_615_873)), ("response-warning-rfc5222-13.2", None)]
    {
        let found = found(name);
        assert_eq!((found.uris, found.expires), (vec!["sip:nypd@example.com".into()], expires));
        assert!(
            found.areas[0].contains(at(37.775, -122.422)) && !found.areas[0].contains(at(37.776, -122.422))
        );
    }
    let civic = found("response-civic-rfc5222-8.2.2");
    assert_eq!(civic.uris, ["sip:munich-police@example.com"]);
    assert_eq!(civic.civic[0].to_string(), "country=DE,A1=Bavaria,A3=Munich,PC=81675");
    assert!(matches!(reply("errors-rfc5222-13.1"), Reply::Error(name) if name == "internalError"));
    assert!(matches!(reply("redirect-rfc5222-13.3"), Reply::Redirect(name) if name == "eastpsap.example"));
}

#[test]
fn the_held_messages_read_as_their_rfcs_say() {
    let Some(request) = example("held-deref-request-rfc6753-5") else { return };
    assert_eq!(held::Request::parse(&request), Ok(held::Request::default()));
    let answer = |name| held::parse_response(&example(name).unwrap());
    assert_eq!(
        answer("held-deref-response-rfc6753-5").unwrap().shape,
        shape(at(-34.407, 150.88001), None, Form::Point)
    );
    let Location { shape, civic, method } = answer("held-response-rfc5985-10.3").unwrap();
    assert_eq!(
        (shape, method.as_deref()),
        (Some(Shape::around(at(-34.407242, 150.882518), 30.0)), Some("Wiremap"))
    );
    assert!(civic.unwrap().to_string().starts_with("country=AU,A1=NSW,A3=Wollongong,A4=Gwynneville,"));
    assert_eq!(answer("held-error-rfc5985-10.1"), Err("it answers locationUnknown".into()));
    let own =
        held::Request::parse(held::request(ResponseTime::Routing, Some("sip:a&b@c")).as_bytes()).unwrap();
    assert_eq!((own.time, own.device.as_deref()), (ResponseTime::Routing, Some("sip:a&b@c")));
}

#[test]
fn a_bad_document_is_no_location_and_says_why() {
    let good = presence(&point("48 16"));
    for (document, why) in [
        (good[..good.len() - 9].into(), "well-formed"),
        (format!("<!DOCTYPE a [<!ENTITY b 'c'>]>{good}"), "DTD"),
        (presence("&b;"), "well-formed"),
        ("<a>".repeat(100_000), "deeply"),
        (presence(&"<a/>".repeat(40_000)), "too many"),
        (presence(&" ".repeat(2 << 20)), "too long"),
        (good.replace("4326", "3857"), "WGS 84"),
        (good.replace("opengis.net", "other.example"), "no location"),
    ]
    .into_iter()
    .chain(
        ["NaN 16", "48 inf", "91 16", "48", "48,2 16,3", ""].map(|pos| (presence(&point(pos)), "position")),
    ) {
        assert!(pidf::parse(document.as_bytes()).unwrap_err().contains(why), "{document:.400}");
    }
}

#[test]
fn a_date_may_have_a_zone() {
    let dates = ["1970-01-02T00:00:00Z", "1970-01-02T10:00:00.5+10:00", "1970-01-01T18:30:00-05:30"];
    assert_eq!(dates.map(pidf::parse_date), [Some(86_400); 3]);
    assert_eq!(["NO-CACHE", "", "ééééééé"].map(pidf::parse_date), [None; 3]);
}

#[test]
fn an_address_full_of_control_characters_reads_back_as_it_was_written() {
    let (street, postcode) = ("\u{1}".repeat(260), "\u{1}".repeat(100));
    let location = Location::from(Civic::new([(0, "DE"), (6, &*street), (22, &*postcode)]).unwrap());
    assert_eq!(pidf::parse(pidf::write(&location, 0, None).as_bytes()), Ok(location));
}
