//! The LRF as an E-CSCF and a PSAP use it, with servers of the tests' own on loopback.

mod limits;
mod records;
mod routing;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use std::path::Path;

use super::*;
use crate::sip::Parser;
use crate::store::Store;
use crate::xml;

pub const FILES: &str = "boundaries = 'psaps.geojson'\ncells = 'cells.csv'\ncivic = 'civic.csv'\n\
                         wifi = 'wifi.csv'\nlines = 'lines.csv'\n";
const WEST: &str = "sip:west@127.0.0.9:5091";
const EAST: &str = "sip:east@127.0.0.9:5092";
const EASTERN_CELL: &str = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100A1001B20C\r\n";
const PERMITTED: &str = "Geolocation-Routing: yes\r\n";
const ASSERTED: &str = "P-Asserted-Identity: <sip:ann@ims.example>, <tel:+43155501>\r\n";
const PATIENCE: Duration = Duration::from_secs(30);

pub fn configuration(keys: &str) -> config::Config {
    let edge = "[[port]]\ndriver = 'socket'\naddresses = ['127.0.0.1']\n[emergency]\necscf = ['127.0.0.3']";
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/lrf");
    config::parse(&format!("{edge}\n[lrf]\n{keys}"), &folder).unwrap()
}

pub fn point(pos: &str) -> String {
    format!("<Point xmlns='{}' srsName='urn:ogc:def:crs:EPSG::4326'><pos>{pos}</pos></Point>", xml::GML)
}

pub fn presence(location: &str) -> String {
    let geopriv =
        format!("<geopriv xmlns='{}'><location-info>{location}</location-info></geopriv>", xml::GEOPRIV);
    format!("<presence xmlns='{}'><tuple><status>{geopriv}</status></tuple></presence>", xml::PIDF)
}

fn invite(headers: &str, pidf: &str) -> String {
    let part =
        format!("--b\r\nContent-Type: application/pidf+xml\r\nContent-ID: <a@b>\r\n\r\n{pidf}\r\n--b--");
    format!(
        "INVITE urn:service:sos SIP/2.0\r\nFrom: <sip:other@ims.example>\r\n{headers}Geolocation: <cid:a@b>\r\n\
         Content-Type: multipart/mixed;boundary=b\r\n\r\n{}",
        if pidf.is_empty() { "" } else { &part }
    )
}

/// A request that permits routing on its position.
fn from(pos: &str) -> String {
    invite(&format!("{PERMITTED}{ASSERTED}"), &presence(&point(pos)))
}

fn uris(answer: &Answer) -> Vec<&str> {
    answer.routes.iter().map(|route| &*route.uri).collect()
}

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE);
        thread::sleep(Duration::from_millis(10));
    }
}

struct Rig {
    lrf: Lrf,
    address: SocketAddr,
    store: Store,
    state: tempfile::TempDir,
    service: &'static str,
    patience: Duration,
}

impl Rig {
    fn new(keys: &str) -> Self {
        Self::in_folder(keys, tempfile::tempdir().unwrap())
    }

    fn in_folder(keys: &str, state: tempfile::TempDir) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let config = configuration(&format!("listen = '{address}'\n{keys}")).lrf.unwrap();
        let (store, [shelf]) = Store::open(state.path(), None, [&[KIND]]).unwrap();
        Self {
            store,
            lrf: Lrf::launch(Setup::load(&config).unwrap(), Some(listener), shelf).unwrap(),
            address,
            state,
            service: service::SOS,
            patience: PATIENCE,
        }
    }

    fn restart(self, keys: &str) -> Self {
        drop((self.lrf, self.store));
        Self::in_folder(keys, self.state)
    }

    fn ask(&self, call: &str, request: &str, private: bool) -> Result<Answer, mpsc::Receiver<Answer>> {
        let (mut parser, (sender, later)) = (Parser::new(), mpsc::channel());
        let request = &parser.parse(request.as_bytes()).unwrap();
        let (service, patience) = (self.service, self.patience);
        let query = Query { call: call.as_bytes(), request, service, private, patience };
        self.lrf.route(&query, move |answer| drop(sender.send(answer))).ok_or(later)
    }

    fn route(&self, call: &str, request: &str) -> Answer {
        self.ask(call, request, false).unwrap_or_else(|later| later.recv_timeout(PATIENCE).unwrap())
    }

    /// The whole response to a request like `GET /path`.
    fn http(&self, line: &str, headers: &str, body: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(self.address).unwrap(), String::new());
        let head = format!("{line} HTTP/1.1\r\nConnection: close\r\n{headers}Content-Length: {}", body.len());
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    fn troubles(&self, trouble: Trouble) -> u64 {
        self.lrf.core.tally.troubles[trouble as usize].load(std::sync::atomic::Ordering::Relaxed)
    }
}

/// An HTTP server that gives some answers in turn and then closes its port. It tells what it was asked.
fn server(answers: Vec<String>) -> (String, mpsc::Receiver<String>) {
    let (listener, (sender, asked)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let url = format!("http://{}/", listener.local_addr().unwrap());
    thread::spawn(move || {
        for answer in answers {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let head: Vec<_> =
                stream.by_ref().lines().map(Result::unwrap).take_while(|it| !it.is_empty()).collect();
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            let mut body = String::new();
            stream.by_ref().take(length.unwrap()).read_to_string(&mut body).unwrap();
            let _ = sender.send(body);
            let _ = stream.get_mut().write_all(format!("HTTP/1.1 200 OK\r\n\r\n{answer}").as_bytes());
        }
    });
    (url, asked)
}

/// A port that takes connections and never answers.
fn silent_server() -> (String, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    (format!("http://{}/", listener.local_addr().unwrap()), listener)
}
