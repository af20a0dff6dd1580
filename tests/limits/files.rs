//! What the commands read.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, UdpSocket};

use super::*;

const ROLE: &str =
    "state_dir = 'state'\necscf.listen = '127.0.0.3:5080'\necscf.default_psap = 'sip:a@127.0.0.9'\n";

#[test]
fn ten_times_each_file_of_a_configuration() {
    let desk = Desk::new();
    desk.hollow("edge.toml", 2560 * KIB);
    desk.expect("check --config edge.toml", 2, "larger than 256 KiB");

    desk.hollow("huge.pem", 40 * MIB);
    for keys in ["tls.certificate = 'huge.pem'", "lrf.ca = 'huge.pem'"] {
        desk.write("edge.toml", format!("{ROLE}{keys}"));
        desk.expect("check --config edge.toml", 2, "larger than 4 MiB");
    }
    desk.hollow("huge", 20 * KIB * MIB);
    for key in ["boundaries", "civic", "cells", "wifi", "lines"] {
        desk.write("edge.toml", format!("{ROLE}lrf.{key} = 'huge'"));
        desk.expect("check --config edge.toml", 2, "larger than 2048 MiB");
    }
}

#[test]
fn ten_times_the_warnings_or_the_title_of_a_table() {
    let desk = Desk::new();
    let table = "bssid,lat,lon\n020000000001,48,16\n";
    desk.write("edge.toml", format!("{ROLE}lrf.wifi = 'wifi.csv'"));
    desk.write("wifi.csv", table.to_owned() + &"x,y,z\n".repeat(200));
    desk.expect("check --config edge.toml", 0, "and 180 more");
    desk.write("wifi.csv", "title\n".repeat(200) + table);
    desk.expect("check --config edge.toml", 2, "no header row");
}

#[test]
fn ten_times_each_file_of_a_command() {
    let (desk, socket) = (Desk::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let target = socket.local_addr().unwrap();
    desk.write("edge.toml", format!("{ROLE}[lrf]"));
    for (line, most, status, words) in [
        ("classify huge", 64 * MIB, 1, "64 MiB at most"),
        ("route --config edge.toml huge", MIB, 2, "larger than 1 MiB"),
        (&format!("flood {target} --template huge"), 64 * KIB, 2, "at most 65507 bytes"),
        ("flood --plot huge", 16 * MIB, 2, "huge"),
        (&format!("call {target} --user a@b.example --secrets huge"), 16 * KIB, 2, "larger than 16 KiB"),
        (&format!("call {target} --location huge"), 32 * KIB, 2, "larger than 32 KiB"),
        (&format!("call {target} --msd huge"), 32 * KIB, 2, "140 bytes"),
        (&format!("status --admin {target} --token-file huge"), KIB, 2, "larger than 1 KiB"),
    ] {
        desk.hollow("huge", 10 * most);
        desk.expect(line, status, words);
    }
}

#[test]
fn an_input_without_an_end_is_not_read_to_it() {
    let desk = Desk::new();
    desk.write("edge.toml", format!("{ROLE}[lrf]"));
    let endless = |out: &mut dyn Write| repeat(out, &[b'x'; KIB], 2 * CAP);
    desk.feed("route --config edge.toml -", endless, 2, "a line has over");
    desk.feed("check --config /dev/stdin", endless, 2, "larger than 256 KiB");
    desk.feed("classify -", endless, 1, "64 MiB at most");
}

#[test]
fn ten_times_what_an_admin_port_may_answer() {
    for (start, most) in [("HTTP/1.0 200 OK\r\nX: ", 16 * KIB), ("HTTP/1.0 200 OK\r\n\r\n[\"", 4 * MIB)] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            let mut stream = listener.accept()?.0;
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            stream.write_all(start.as_bytes())?;
            repeat(&mut stream, &[b'x'; KIB], 10 * most)
        });
        Desk::new().expect(&format!("status --admin {address}"), 1, "gives no report");
    }
}
