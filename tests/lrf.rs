//! The LRF as operators run it, with Kamailio's `lost` module, curl and OpenSSL at its other ends.

pub mod lab;

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use lab::edge::Edge;
use lab::peer::Peer;
use lab::process::Process;
use lab::{ECSCF, Lab, corpus, skip, wait_until, wait_until_bound};
use nix::sys::signal::Signal;

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lrf");
const WEST: &str = "sip:west@127.0.0.9:5091";
const KEY: &str = "tel:+12125550100";

fn config(more: &str) -> String {
    format!(
        "state_dir = 'state'\n[ecscf]\nlisten = '127.0.0.3:5080'\ndefault_psap = 'sip:default@127.0.0.9:5090'\n\
         [lrf]\nboundaries = '{FILES}/psaps.geojson'\ncells = '{FILES}/cells.csv'\ncivic = '{FILES}/civic.csv'\n{more}"
    )
}

fn pool() -> String {
    format!(
        "[[lrf.psap]]\nuri = '{WEST}'\nkeys = ['+12125550100']\nnetworks = ['127.0.0.0/8', '198.18.0.0/24']"
    )
}

fn pidf(location: &str) -> String {
    format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:gp='urn:ietf:params:xml:ns:pidf:geopriv10' \
         xmlns:gml='http://www.opengis.net/gml' entity='pres:a@b'><tuple id='a'><status><gp:geopriv>\
         <gp:location-info>{location}</gp:location-info></gp:geopriv></status></tuple></presence>"
    )
}

fn point(pos: &str) -> String {
    pidf(&format!("<gml:Point srsName='urn:ogc:def:crs:EPSG::4326'><gml:pos>{pos}</gml:pos></gml:Point>"))
}

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn start(lab: &Lab, more: &str) -> Process {
    let mut process = Edge::launch(lab, &config(more));
    process.wait_for_output(" ready");
    process
}

/// Sends a request with more headers and any PIDF-LO.
fn send(peer: &Peer, to: &str, method: &str, call: &str, headers: &str, pidf: &str) {
    let request = String::from_utf8(peer.request(method, "urn:service:sos", call, pidf.as_bytes())).unwrap();
    let headers = format!("{headers}Content-Type: application/pidf+xml");
    peer.send(address(to), request.replace("Content-Type: application/octet-stream", &headers).as_bytes());
}

/// Places a call, and gives the INVITE that the western PSAP gets.
fn call_west(call: &str, headers: &str, pidf: &str) -> String {
    let (phone, psap) = (Peer::at(address("127.0.0.1:0")), Peer::at(address("127.0.0.9:5091")));
    send(&phone, "127.0.0.3:5080", "INVITE", call, &format!("Geolocation-Routing: yes\r\n{headers}"), pidf);
    String::from_utf8(psap.expect(&format!("Call-ID: {call}"))).unwrap()
}

fn reference_in(invite: &str) -> &str {
    invite.split(['<', '>']).find(|part| part.contains(":9070/held/")).unwrap()
}

/// The exit status, and all that was printed.
fn sosedge(folder: &Path, arguments: &[&str]) -> (i32, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_sosedge")).current_dir(folder).args(arguments).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stderr, output.stdout].concat()).unwrap())
}

#[test]
fn kamailio_gets_right_answers_over_lost_and_held() {
    let Some(lab) = Lab::new(&["kamailio"]) else { return };
    let script = format!("{FILES}/kamailio.cfg");
    if !Command::new("kamailio").args(["-c", "-f", &script]).output().unwrap().status.success() {
        return skip("kamailio-utils-modules is not installed").unwrap_or(());
    }
    let _lrf = start(&lab, &format!("listen = 9070\n{}", pool()));
    let folder = lab.directory().to_str().unwrap();
    let flags = ["-f", &script, "-l", "udp:127.0.0.1:5060", "-DD", "-Y", folder];
    let _kamailio = Process::start(&lab, "kamailio", "kamailio", &flags);
    wait_until_bound(address("127.0.0.1:5060"));

    let invite = call_west("a", "", &point("48.25 16.75"));
    let reference = reference_in(&invite);
    let town = "<civicAddress xmlns='urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr'><country>AT</country>\
                <A1>Kärnten</A1><A3>Sankt Veit</A3></civicAddress>";
    let peer = Peer::at(address("127.0.0.1:0"));
    for (turn, (service, header, body, expected)) in [
        ("sos", "", point("48.25 16.25"), format!("0||200|{WEST}|West|")),
        ("sos", "", point("48.5 17.5"), "0||200|sip:east@127.0.0.9:5092|Öst & Insel|".into()),
        ("sos.police", "", point("48.25 16.25"), "0||200|sip:police@127.0.0.9:5093|Police|".into()),
        ("sos.fire", "", point("48.25 16.25"), format!("0||200|{WEST}|West|")),
        ("sos", "", pidf(town), format!("0||200|{WEST}|Stadt|")),
        ("sos", "", point("48.8 16.2"), "0||500|||notFound".into()),
        ("sos", &format!("Key: {KEY}\r\n"), String::new(), format!("200|{reference}|200|{WEST}|West|")),
        ("sos", &format!("Reference: {reference}\r\n"), String::new(), format!("202||200|{WEST}|West|")),
        ("sos", "Key: tel:+12125550199\r\n", String::new(), "500||0|||locationUnknown".into()),
    ]
    .into_iter()
    .enumerate()
    {
        let headers = format!("Service: urn:service:{service}\r\n{header}");
        send(&peer, "127.0.0.1:5060", "MESSAGE", &turn.to_string(), &headers, &body);
        let response = String::from_utf8(peer.expect("Result: ")).unwrap();
        assert_eq!(response.lines().find_map(|line| line.strip_prefix("Result: ")), Some(&*expected));
    }
}

#[test]
fn a_psap_fetches_over_https_also_after_a_crash() {
    let Some(lab) = Lab::new(&["curl", "openssl"]) else { return };
    lab.attach("lo", &[ECSCF]);
    lab.make_authority("ca");
    lab.make_certificate("lrf", ECSCF, "ca");
    let keys = format!("listen = '198.18.0.3:9070'\ncertificate = 'lrf.pem'\nkey = 'lrf.key'\n{}", pool());
    let lrf = start(&lab, &keys);
    let invite = call_west("a", "P-Asserted-Identity: <tel:+43155501>\r\n", &point("48.25 16.75"));
    assert!(invite.contains(KEY), "{invite}");
    wait_until("the record to be stored", || {
        let stored = fs::read(lab.path("state/store.sqlite")).unwrap();
        memchr::memmem::find(&stored, KEY.as_bytes()).is_some()
            && !lab.path("state/store.sqlite-journal").exists()
    });
    drop(lrf);

    let _lrf = start(&lab, &keys);
    let flags = [
        "-sS",
        "--noproxy",
        "*",
        "--cacert",
        "ca.pem",
        "-H",
        "Accept: application/pidf+xml",
        reference_in(&invite),
    ];
    let fetched = Command::new("curl").current_dir(lab.directory()).args(flags).output().unwrap();
    let document = String::from_utf8([fetched.stdout, fetched.stderr].concat()).unwrap();
    assert!(document.contains(">48.25 16.75<") && document.contains(">tel:+43155501<"), "{document}");

    // A second LRF follows that reference, if it trusts the host and its certificate.
    lab.make_authority("other");
    let request = format!(
        "INVITE urn:service:sos SIP/2.0\nGeolocation: <{}>\nGeolocation-Routing: yes\n\n",
        reference_in(&invite)
    );
    fs::write(lab.path("call.sip"), request).unwrap();
    for (keys, expected) in [
        ("location_hosts = ['198.18.0.3:9070']\nca = 'ca.pem'", "the reference location is in \"West\""),
        ("location_hosts = ['198.18.0.3:9070']\nca = 'other.pem'", "invalid peer certificate"),
        ("ca = 'ca.pem'", "is not fetched"),
    ] {
        fs::write(lab.path("second.toml"), config(&format!("timeout_ms = 10000\n{keys}"))).unwrap();
        let (_, said) = sosedge(lab.directory(), &["route", "-c", "second.toml", "call.sip"]);
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn sighup_loads_the_new_map_and_a_broken_one_changes_nothing() {
    let Some(lab) = Lab::new(&[]) else { return };
    let mut lrf = start(&lab, "");
    fs::write(lab.path("edge.toml"), config("wifi = 'wifi.csv'")).unwrap();
    for (table, said) in
        [("bssid,lat,lon\n02005e10000a,48.1,16.6", "wifi: 1"), ("nonsense", "keeps its old files")]
    {
        fs::write(lab.path("wifi.csv"), table).unwrap();
        lrf.signal(Signal::SIGHUP);
        lrf.wait_for_output(said);
        call_west(&said[..4], "P-Access-Network-Info: IEEE-802.11;i-wlan-node-id=02005E10000A\r\n", "");
    }
}

#[test]
fn route_says_where_and_why_and_check_names_what_is_wrong() {
    let folder = tempfile::tempdir().unwrap();
    let run = |more: &str, arguments: &[&str]| {
        fs::write(folder.path().join("a.toml"), config(more)).unwrap();
        sosedge(folder.path(), &[arguments, &["--config", "a.toml"]].concat())
    };
    let expected = "\
The call goes to the first of these that answers:
  1. sip:police@127.0.0.9:5093
  2. sip:west@127.0.0.9:5091
  3. the E-CSCF's default PSAP
Why:
  location (pidf): 48.25000,16.25000
  the pidf location is in \"Police\" (feature 3), for urn:service:sos.police
  the pidf location is in \"West\" (feature 1), for urn:service:sos
";
    assert_eq!(run("", &["route", "--service", "police", "48.25,16.25"]), (0, expected.into()));
    assert_eq!(run("", &["route", "-33.9,151.2"]).0, 0);
    assert_eq!(run("", &["route", "151.2,-33.9"]).0, 2);

    fs::write(folder.path().join("wifi.csv"), "bssid,lat,lon\n02005e10000a,48,16\nhall,48,16\n").unwrap();
    let (status, said) = run("wifi = 'wifi.csv'\n[[lrf.psap]]\nuri = 'sip:vest@a'", &["check"]);
    assert!(status == 0 && said.contains("line 3 is left out: \"hall\" is no bssid"), "{said}");
    assert!(said.contains("no boundary or civic area has the URI sip:vest@a"), "{said}");
    // The fourth is the tel URI in civic.csv.
    let spares = "alternates = ['sips:spare.example', 'sip:[2001:db8::1]', '+43155509']";
    let (_, said) = run(
        &format!("[ecscf.max_calls]\n'sip:vest@a' = 1\n[[lrf.psap]]\nuri = '{WEST}'\n{spares}"),
        &["check"],
    );
    assert!(
        said.matches("gets no calls").count() == 4 && said.contains("no PSAP has the URI sip:vest@a"),
        "{said}"
    );
    let (status, said) = run("lines = 'none.csv'", &["check"]);
    assert!(status == 2 && said.contains("lrf.lines") && said.contains("No such file"), "{said}");
    assert!(!folder.path().join("state").exists());

    let Some(corpus) = corpus() else { return };
    let (_, said) = run("", &["route", corpus.join("xml/pidf-circle-rfc5491-5.2.3.xml").to_str().unwrap()]);
    assert!(said.contains("within 850 m of 42.54630,-73.25120"), "{said}");
}
