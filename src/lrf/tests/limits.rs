//! Each limit of the LRF at ten times its size.

use super::*;
use crate::location::{Civic, Form, pidf};
use crate::lrf::protocol::lost::Reply;

fn mapping(id: usize, corners: usize, uris: usize) -> String {
    let uris: String = (0..uris).map(|number| format!("<uri>sip:{number}@far.example</uri>")).collect();
    format!(
        "<findServiceResponse xmlns='{}'><mapping expires='NO-EXPIRATION' source='a' sourceId='{id}'>\
         <serviceBoundary>{}</serviceBoundary>{uris}</mapping></findServiceResponse>",
        xml::LOST,
        polygon(corners)
    )
}

/// Around 48.25 16.25.
fn polygon(corners: usize) -> String {
    let corner = |number: usize| {
        let (sin, cos) = (std::f64::consts::TAU * (number % corners) as f64 / corners as f64).sin_cos();
        format!("{:.6} {:.6} ", 48.25 + sin / 10.0, 16.25 + cos / 10.0)
    };
    let ring: String = (0..=corners).map(corner).collect();
    format!(
        "<Polygon xmlns='{}'><exterior><LinearRing><posList>{ring}</posList></LinearRing></exterior></Polygon>",
        xml::GML
    )
}

#[test]
fn ten_times_an_xml_document() {
    for document in [presence(&" ".repeat(10 << 20)), presence(&"<a/>".repeat(327_680)), "<a>".repeat(320)] {
        assert!(pidf::parse(document.as_bytes()).unwrap_err().contains("too"));
    }
    let attributes: String = (0..320).map(|number| format!(" a{number}=''")).collect();
    let point = point("48 16").replace("><pos>", &format!("{attributes}><pos>"));
    assert!(pidf::parse(presence(&point).as_bytes()).is_ok());
    let street = "x".repeat(10_240);
    let fields =
        [("country", "AT"), ("RD", &street)].map(|(name, value)| (Civic::field(name).unwrap(), value));
    assert_eq!(Civic::new(fields), Civic::new([fields[0]]));
    let shape = pidf::parse(presence(&polygon(640)).as_bytes()).unwrap().shape.unwrap();
    assert!(matches!(shape.form, Form::Circle { .. }), "{shape:?}");
}

#[test]
fn ten_times_the_locations_in_a_request() {
    let (rig, pidf) = (Rig::new(FILES), presence(&point("48.25 16.25")));
    let headers = format!("{PERMITTED}{EASTERN_CELL}");
    let after = |junk: String| invite(&headers, &pidf).replacen("--b\r\n", &(junk + "--b\r\n"), 1);
    let nested = (0..40).fold(format!("Content-Type: application/pidf+xml\r\n\r\n{pidf}"), |inner, level| {
        format!(
            "Content-Type: multipart/mixed;boundary=n{level}x\r\n\r\n--n{level}x\r\n{inner}\r\n--n{level}x--"
        )
    });
    for (call, request, psap) in [
        ("parts", after("--b\r\nContent-Type: text/plain\r\n\r\nx\r\n".repeat(640)), EAST),
        ("levels", format!("INVITE urn:service:sos SIP/2.0\r\n{headers}{nested}"), EAST),
        ("values", invite(&(headers.clone() + &"Geolocation: <cid:other>\r\n".repeat(80)), &pidf), WEST),
        ("uri", invite(&format!("{headers}Geolocation: <https://{}>\r\n", "x".repeat(5120)), &pidf), WEST),
    ] {
        assert_eq!(uris(&rig.route(call, &request)), [psap], "{call}");
    }
}

#[test]
fn ten_times_the_routes_or_a_lost_answer() {
    let alternates: Vec<_> = (0..80).map(|number| format!("sip:{number}@a")).collect();
    let rig = Rig::new(&format!(
        "{FILES}[[lrf.psap]]\nuri = '{WEST}'\nalternates = {alternates:?}\nlast_resort = 'sip:z@a'"
    ));
    let answer = rig.route("a", &from("48.25 16.25"));
    assert_eq!((answer.routes.len(), uris(&answer)[7]), (8, "sip:z@a"));

    let ((first, _), (second, _)) = (server(vec![" ".repeat(10 << 20)]), server(vec![mapping(0, 4, 40)]));
    let rig = Rig::new(&format!("lost = ['{first}', '{second}']\ntimeout_ms = 10000"));
    assert_eq!(rig.route("a", &from("48.25 16.25")).routes.len(), 4);
}

#[test]
fn ten_times_the_calls_that_wait_for_a_server() {
    let (url, _port) = silent_server();
    let rig = Rig::new(&format!("{FILES}lis = '{url}'\ntimeout_ms = 10000"));
    let request = invite(&format!("{ASSERTED}{EASTERN_CELL}"), "");
    let answers = (0..10 * MOST_WAITING).filter_map(|call| rig.ask(&call.to_string(), &request, false).ok());
    assert_eq!(answers.filter(|answer| uris(answer) == [EAST]).count(), 9 * MOST_WAITING);
    assert_eq!(rig.troubles(Trouble::Busy), 9 * MOST_WAITING as u64);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_records_of_the_lrf() {
    let (rig, request) = (Rig::new(FILES), invite(EASTERN_CELL, ""));
    let answers = (0..500_000).map(|call| rig.route(&call.to_string(), &request));
    let fetchable =
        answers.inspect(|answer| assert_eq!(uris(answer), [EAST])).filter(|it| it.reference.is_some());
    assert_eq!((fetchable.count(), rig.troubles(Trouble::RecordsFull)), (50_000, 450_000));
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_lost_cache() {
    for (mappings, corners, kept) in [(10_240, 4, 1024), (320, 32_767, 32)] {
        let mut cache = cache::Cache::default();
        let place = |number| {
            pidf::parse(presence(&point(&format!("1 {}", number as f64 / 100.0))).as_bytes()).unwrap()
        };
        for number in 0..mappings {
            let Ok(Reply::Found(found)) = Reply::parse(mapping(number, corners, 1).as_bytes()) else {
                panic!()
            };
            cache.keep(service::SOS, &place(number), found);
        }
        let known = (0..mappings).filter(|number| cache.get(service::SOS, &place(*number), 0).is_some());
        assert!(known.eq(mappings - kept..mappings));
    }
}

#[test]
fn ten_times_the_civic_areas_of_a_lost_answer() {
    let town =
        |number: usize| Civic::new([(Civic::field("A3").unwrap(), &*format!("town{number}"))]).unwrap();
    let towns: String = (0..160).map(|number| town(number).write()).collect();
    let answer = mapping(0, 4, 1).replace(&polygon(4), &towns);
    let Ok(Reply::Found(found)) = Reply::parse(answer.as_bytes()) else { panic!("{answer}") };
    let mut cache = cache::Cache::default();
    cache.keep(service::SOS, &town(0).into(), found);
    assert!((0..160).filter(|number| cache.get(service::SOS, &town(*number).into(), 0).is_some()).eq(0..16));
}

#[test]
fn ten_times_the_corners_of_a_boundary_in_a_lost_answer() {
    let file = tempfile::Builder::new().suffix(".geojson").tempfile().unwrap();
    let place = pidf::parse(presence(&point("48.25 16.25")).as_bytes()).unwrap();
    // The first corner is also the last, and counts twice.
    for (corners, is_given) in [(4095, true), (40_960, false)] {
        let corner = |number: u32| {
            let (sin, cos) =
                (std::f64::consts::TAU * f64::from(number % corners) / f64::from(corners)).sin_cos();
            [16.25 + cos, 48.25 + sin]
        };
        let ring: Vec<_> = (0..=corners).map(corner).collect();
        let geometry = serde_json::json!({ "type": "Polygon", "coordinates": [ring] });
        let psap =
            serde_json::json!({ "type": "Feature", "properties": { "uri": WEST }, "geometry": geometry });
        let all = serde_json::json!({ "type": "FeatureCollection", "features": [psap] });
        std::fs::write(file.path(), all.to_string()).unwrap();
        let rig = Rig::new(&format!("boundaries = '{}'", file.path().display()));
        let answer = rig.http("POST /lost", "", &protocol::lost::request(&place, service::SOS));
        assert!(answer.contains(WEST), "{answer}");
        assert_eq!(answer.contains("<serviceBoundary"), is_given, "{corners}");
    }
}
