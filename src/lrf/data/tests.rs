//! Files as people have them.

use crate::config;
use crate::lrf::Explainer;
use crate::lrf::tests::{FILES, configuration};

const CELLS: &str = include_str!("../../../tests/lrf/cells.csv");
const LTE: &str = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100A1001B20C";

/// With one of the files replaced.
fn with(name: &str, content: impl AsRef<[u8]>) -> Result<Explainer, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), content).unwrap();
    let files = FILES.replace(&format!("'{name}'"), &format!("'{}'", folder.path().join(name).display()));
    Explainer::new(configuration(&files), None)
}

fn users(lrf: &Explainer, place: &str) -> String {
    let routes = lrf.decide(place, false).unwrap().routes;
    routes.iter().map(|route| route.uri[4..].split('@').next().unwrap()).collect::<Vec<_>>().join(" ")
}

fn map(features: &[(&str, &str)]) -> String {
    let feature = |(name, ring): &(&str, &str)| {
        let geometry = format!(r#"{{"type": "Polygon", "coordinates": [[{ring}]]}}"#);
        format!(r#"{{"type": "Feature", "properties": {{"uri": "sip:{name}@a"}}, "geometry": {geometry}}}"#)
    };
    format!(r#"{{"features": [{}]}}"#, features.iter().map(feature).collect::<Vec<_>>().join(","))
}

#[test]
fn each_kind_of_place_finds_its_psap() {
    for (service, place, expected) in [
        ("sos", "48.25,16.25", "west"),
        ("sos", "48.8,16.2", ""),
        ("sos", "48.7,16.2", "west"),
        ("sos", "48.5,17", "west east"),
        ("sos", "49,18", "east"),
        ("sos", "48.1,20.9", "east"),
        ("sos", "48.9,20.1", ""),
        ("sos", "49.01,17.5,5000", "east"),
        ("police", "48.25,16.25", "police west"),
        ("police", "48.25,16.75", "west"),
        ("urn:service:test.sos.POLICE", "48.25,16.25", "police west"),
        ("sos.ecall.automatic", "48.5,17.5", "ecall east"),
        ("sos", "country=at,A1=KÄRNTEN,A3=sankt  veit,RD=Weg", "west east"),
        ("sos", "country=ＡＴ.,A1=Ka\u{308}rnten,A3=Sankt Veit", "west east"),
        ("fire", "country=AT,A3=Wien", "east"),
        ("sos", "country=DE,PC=01067", "+4935155501"),
        ("sos", "3GPP-GERAN;cgi-3gpp=0010100A11234", "west"),
        ("sos", "3GPP-UTRAN-FDD; utran-cell-id-3gpp=\"0010100a10123456\"", "west"),
        ("sos", LTE, "east"),
        ("sos", "3GPP-E-UTRAN;utran-cell-id-3gpp=001010000A2001B20C;network-provided", "east"),
        ("sos", "3GPP-NR-TDD;utran-cell-id-3gpp=3104100000A1123456789", "east"),
        ("sos", "3GPP-NR-TDD;utran-cell-id-3gpp=3104100000A1123456788", ""),
        ("sos", "IEEE-802.11;i-wlan-node-id=02005e10000a", "west"),
        ("sos", "ADSL;dsl-location=\"DSLAM7/1/12\"", "west east"),
    ] {
        let lrf = Explainer::new(configuration(FILES), Some(service)).unwrap();
        assert_eq!(users(&lrf, place), expected, "{service} at {place}");
    }
}

#[test]
fn a_spreadsheet_changes_nothing() {
    let german = CELLS.replace(',', ";").replace('.', ",").replace("111116", "111.116").replace('\n', "\r\n");
    let utf16: Vec<u8> =
        format!("\u{feff}{}", CELLS.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [
        format!("sep=;\r\nOur cells;;\r\n\r\n{german};;;\r\n").into_bytes(),
        utf16,
        CELLS.split_once('\n').unwrap().1.into(),
        CELLS.to_uppercase().replace("111116", "111116.0").replace("1000", "\"1,000\"").repeat(2).into(),
    ] {
        let lrf = with("cells.csv", &file).unwrap();
        assert_eq!(lrf.setup.data.warnings, [""; 0]);
        let trail = lrf.decide(LTE, true).unwrap().trail;
        assert_eq!(trail[1], "location (cell): within 1000 m of 48.50000,17.87500");
    }
}

#[test]
fn a_bad_row_is_named_and_the_others_are_used() {
    let rows = "\nNR,1,1,1,4.88672E+09,0,16,48,1\nLTE,1,1,1,5,0,16,north,1\nLTE,1,1,9,111116,0,16,48,1\n";
    let lrf = with("cells.csv", format!("{CELLS}{rows}").replace('\n', "\r\n")).unwrap();
    let said: Vec<_> = lrf.setup.data.warnings.iter().map(|it| it.split_once("csv: ").unwrap().1).collect();
    assert_eq!(
        said,
        [
            "line 7 is left out: a spreadsheet has rounded the cell to 4.88672E+09; format the column as text",
            "line 8 is left out: the latitude \"north\" is no number of degrees, like 48.2082",
            "line 9 is left out: line 4 has that cell",
        ]
    );
    assert_eq!(users(&lrf, LTE), "east");
}

#[test]
fn a_wrong_coordinate_system_is_named() {
    let named = include_str!("../../../tests/lrf/psaps.geojson").replace("OGC:1.3:CRS84", "EPSG::3857");
    for (file, why) in [
        (named, "EPSG::3857, which is projected"),
        (map(&[("a", "[500000,5300000],[510000,5300000],[510000,5310000]")]), "seems to be projected"),
        (map(&[("a", "[37,-122],[38,-122],[38,-121]")]), "seem to be swapped"),
        (map(&[("a", "[179,1],[-179,1],[-179,2]")]), "180th meridian"),
        (map(&[]), "it is empty"),
        ("[".repeat(100_000), "not GeoJSON"),
        (map(&[("a", &"[".repeat(100_000))]), "not GeoJSON"),
    ] {
        let error = with("psaps.geojson", file).err().unwrap();
        assert!(error.contains(why), "{error}");
    }
    let lrf = with("psaps.geojson", map(&[("a", "[48,16],[49,16],[49,18],[48,18]")])).unwrap();
    assert!(lrf.setup.data.warnings[0].contains("swapped"));
    assert!(lrf.decide("48.5,17", true).unwrap().trail.last().unwrap().contains("swapped, it would be in"));
}

#[test]
fn an_overlap_is_reported_and_a_shared_border_is_not() {
    let lrf = with(
        "psaps.geojson",
        map(&[
            ("wide", "[0,4],[9,4],[9,5],[0,5]"),
            ("tall", "[1,0],[1.5,0],[1.5,9],[1,9]"),
            ("above", "[20,0],[23,1],[20,1]"),
            ("below", "[20,0],[23,0],[23,1],[21,0.33333334]"),
        ]),
    )
    .unwrap();
    let findings = lrf.setup.findings();
    assert_eq!(findings.len(), 1, "{findings:?}");
    assert!(
        findings[0]
            .contains(r#""sip:tall@a" (feature 2) and "sip:wide@a" (feature 1) overlap at 4.50000,1.25000"#)
    );
    assert_eq!(users(&lrf, "4.5,1.25"), "tall wide");
}

#[test]
fn a_uri_that_could_break_a_header_is_refused() {
    for uri in ["sip:a@b\r\nX: y", "sip:a>@b", "sip:a@b?Route=x", "http://a", "tel:", "sip:", "112"] {
        assert_eq!(config::Psap::uri(uri), None, "{uri}");
    }
}
