//! `sosedge classify`, on what engineers capture and paste.

pub mod lab;
#[path = "classify/wrap.rs"]
mod wrap;

use std::fs;
use std::io::{BufRead, BufReader, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use flate2::write::GzEncoder;
use pcap_file::DataLink;
use serde_json::{Value, json};
use wrap::*;

const INVITE: &str = "INVITE sip:112@example.net SIP/2.0\r\nVia: SIP/2.0/UDP 198.51.100.1;branch=z9hG4bK1\r\n\
    Max-Forwards: 70\r\nFrom: \"Zoë\" <sip:zoe@example.net>;tag=1\r\nTo: <sip:112@example.net>\r\nCall-ID: one\r\n\
    CSeq: 1 INVITE\r\nSubject: a\r\n fold\r\nContent-Type: application/sdp\r\nContent-Length: 10\r\n\r\nv=0\r\ns=-\r\n";

struct Answer {
    status: i32,
    stdout: String,
    stderr: String,
}

impl Answer {
    /// These fields of each line of JSON.
    fn fields(&self, names: &[&str]) -> Value {
        let lines = self.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines
            .map(|line| names.iter().map(|name| line.get(name).unwrap().clone()).collect::<Value>())
            .collect()
    }

    #[track_caller]
    fn is_the_invite(&self, case: &str) {
        let found = self.fields(&["call_id", "emergency", "service", "error", "action"]);
        assert_eq!(found, json!([["one", true, "urn:service:sos", null, "forward"]]), "{case}");
        assert!(self.status == 0 && !self.stderr.contains("warning"), "{case}: {}", self.stderr);
    }
}

fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sosedge"));
    command.arg("classify").args(arguments);
    command
}

fn classify(arguments: &[&str], input: &[u8]) -> Answer {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).and_then(|()| file.rewind()).unwrap();
    let output = command(arguments).stdin(file).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Answer { status: output.status.code().unwrap(), stdout, stderr }
}

fn piped(input: impl AsRef<[u8]>) -> Answer {
    classify(&["--json", "-"], input.as_ref())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The frame, the Call-ID and whether it is an emergency request, for each message that tshark finds.
fn by_tshark(capture: &Path) -> Value {
    let fields = "-T fields -e frame.number -e sip.Call-ID -e sip.r-uri";
    let output = Command::new("tshark")
        .args([
            "-o",
            "esp.enable_null_encryption_decode_heuristic:TRUE",
            "-Y",
            "sip && !icmp && !icmpv6",
            "-r",
        ])
        .arg(capture)
        .args(fields.split(' '))
        .output()
        .unwrap();
    let message = |line: &str| {
        let [frame, call_id, uri] = line.split('\t').collect::<Vec<_>>()[..] else { panic!("{line}") };
        json!([
            frame.parse::<u64>().unwrap(),
            call_id,
            uri == "urn:service:sos" || uri.starts_with("sip:911@")
        ])
    };
    String::from_utf8(output.stdout).unwrap().lines().map(message).collect()
}

fn corpus_captures() -> Option<Vec<PathBuf>> {
    let corpus = lab::corpus()?;
    lab::installed("tshark")?;
    let files = fs::read_dir(corpus.join("captures")).unwrap().map(|file| file.unwrap().path());
    Some(
        files
            .filter(|path| path.extension().is_some_and(|kind| kind == "pcap" || kind == "pcapng"))
            .collect(),
    )
}

#[test]
fn real_captures_give_what_tshark_finds_and_exactly_the_emergencies() {
    let Some(captures) = corpus_captures() else { return };
    let mut emergencies = 0;
    for capture in &captures {
        let found =
            classify(&["--json", capture.to_str().unwrap()], b"").fields(&["frame", "call_id", "emergency"]);
        assert_eq!(found, by_tshark(capture), "{}", capture.display());
        emergencies += found.as_array().unwrap().iter().filter(|message| message[2] == true).count();
    }
    assert!(captures.len() >= 12 && emergencies >= 39);
}

#[test]
fn every_link_type_is_read() {
    let [v4, v6] = [ipv4, ipv6].map(|ip| ip(UDP, &udp(7777, INVITE.as_bytes())));
    for (case, link, frame) in [
        ("Ethernet", DataLink::ETHERNET, ethernet(&[0x86, 0xdd], &v6)),
        ("with its FCS", DataLink::ETHERNET, [ethernet(&[8, 0], &v4), vec![0xff; 4]].concat()),
        ("VLAN", DataLink::ETHERNET, ethernet(&[0x81, 0, 0, 7, 8, 0], &v4)),
        ("QinQ", DataLink::ETHERNET, ethernet(&[0x88, 0xa8, 0, 7, 0x81, 0, 0, 8, 8, 0], &v4)),
        ("PPPoE", DataLink::ETHERNET, ethernet(&[0x88, 0x64, 0x11, 0, 0, 1, 1, 0, 0, 0x57], &v6)),
        ("cooked v1", DataLink::LINUX_SLL, [&[0; 14][..], &[8, 0], &v4].concat()),
        ("cooked v2", DataLink::LINUX_SLL2, [&[8, 0][..], &[0; 18], &v4].concat()),
        ("BSD loopback", DataLink::NULL, [&[2, 0, 0, 0][..], &v4].concat()),
        ("raw IP", DataLink::RAW, v6.clone()),
    ] {
        piped(pcap(link, &[frame])).is_the_invite(case);
    }
}

#[test]
fn tunnels_fragments_and_segments_are_put_together() {
    let (sip, datagram) = (INVITE.as_bytes(), udp(7777, INVITE.as_bytes()));
    let (head, tail) = datagram.split_at(16);
    let sealed = esp(UDP, &datagram);
    let in_gtp = |packet: Vec<u8>| ipv4(UDP, &gtp(&packet));
    let segment = |sequence: u32, bytes| ipv4(TCP, &tcp(sequence.wrapping_sub(50), bytes));
    for (case, packets) in [
        ("IP in IP", vec![ipv4(4, &ipv4(UDP, &datagram))]),
        ("IPv6 in IP", vec![ipv4(41, &ipv6(UDP, &datagram))]),
        ("GTP-U", vec![in_gtp(ipv6(UDP, &datagram))]),
        ("TCP in ESP over IPv6", vec![ipv6(ESP, &esp(TCP, &tcp(1, sip)))]),
        ("ESP in UDP", vec![ipv4(UDP, &udp(4500, &sealed))]),
        ("last fragment first", vec![ipv4_fragment(UDP, 16, false, tail), ipv4_fragment(UDP, 0, true, head)]),
        ("IPv6 fragments", vec![ipv6_fragment(0, true, head), ipv6_fragment(16, false, tail)]),
        (
            "fragments of ESP in GTP-U",
            vec![
                in_gtp(ipv4_fragment(ESP, 0, true, &sealed[..64])),
                in_gtp(ipv4_fragment(ESP, 64, false, &sealed[64..])),
            ],
        ),
        (
            "segments out of order and repeated, as the sequence number wraps",
            vec![segment(0, &sip[..3]), segment(90, &sip[90..]), segment(3, &sip[3..90]), segment(0, sip)],
        ),
        ("a stream that is joined in mid-message", vec![segment(0, b"0 RTP/AVP 8"), segment(11, sip)]),
    ] {
        piped(pcap(DataLink::RAW, &packets)).is_the_invite(case);
    }
    for cut in 1..INVITE.find("Max").unwrap() {
        let packets = [segment(0, &sip[..cut]), segment(cut as u32, &sip[cut..])];
        piped(pcap(DataLink::RAW, &packets)).is_the_invite(&format!("cut after {cut} bytes"));
    }
}

#[test]
fn a_packet_whose_length_was_left_to_the_card_is_read() {
    let mut packet = ipv4(TCP, &tcp(1, INVITE.as_bytes()));
    packet[2..4].fill(0);
    piped(pcap(DataLink::RAW, &[packet])).is_the_invite("segmentation offload");
}

fn three_invites() -> Vec<u8> {
    pcap(DataLink::RAW, &vec![ipv4(UDP, &udp(5060, INVITE.as_bytes())); 3])
}

#[test]
fn a_cut_off_capture_gives_what_it_has_and_a_warning() {
    for whole in [three_invites(), gzip(&three_invites())] {
        assert_eq!(piped(&whole).fields(&["frame"]), json!([[1], [2], [3]]));
        let answer = piped(&whole[..whole.len() - 100]);
        assert_eq!((answer.status, answer.fields(&["frame"])), (0, json!([[1], [2]])));
        assert!(
            answer.stderr.contains("warning: standard input: the capture is cut off after frame 2"),
            "{}",
            answer.stderr
        );
    }
}

#[test]
fn what_cannot_be_read_in_a_capture_is_a_warning() {
    for (link, packet, warning) in [
        (DataLink::RAW, ipv4(ESP, &[0xaa; 200]), "ESP packets that are encrypted: 1"),
        (DataLink::RAW, ipv4_fragment(UDP, 0, true, &[1; 64]), "IP fragments whose datagram is not whole: 1"),
        (DataLink::RAW, ipv4(TCP, &tcp(1, &INVITE.as_bytes()[..99])), "over TCP that are not whole: 1"),
        (DataLink::IEEE802_11, vec![0; 64], "cannot be read"),
    ] {
        let answer = piped(pcap(link, &[packet]));
        assert!(answer.stdout.is_empty() && answer.stderr.contains(warning), "{}", answer.stderr);
    }
}

#[test]
fn a_live_capture_is_answered_before_it_ends() {
    let mut child = command(&["--json", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut input, output) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
    let (sender, lines) = std::sync::mpsc::channel();
    std::thread::spawn(move || output.lines().try_for_each(|line| sender.send(line.unwrap())));
    input.write_all(&three_invites()).unwrap();
    let answered = (0..3).all(|_| lines.recv_timeout(lab::PATIENCE).is_ok());
    drop(input);
    assert!(child.wait().unwrap().success() && answered);
}

#[test]
fn a_message_reads_the_same_however_it_was_pasted() {
    let lf = INVITE.replace("\r\n", "\n");
    let each_line =
        |before: &str, after: &str| -> String { lf.lines().flat_map(|line| [before, line, after]).collect() };
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    for (case, bytes) in [
        ("as sent", Vec::from(INVITE)),
        ("LF", lf.clone().into()),
        ("CR", each_line("", "\r").into()),
        ("mixed line ends", lf.replacen('\n', "\r\n", 3).into()),
        ("no last line end", lf.trim_end().into()),
        ("BOM", format!("\u{feff}{INVITE}").into()),
        ("UTF-16", utf16(&format!("\u{feff}{INVITE}"), u16::to_le_bytes)),
        ("UTF-16 without a BOM", utf16(&lf, u16::to_be_bytes)),
        ("indented", each_line("    ", "\n").into()),
        ("indented, but for its first line", each_line("\t", "\r\n").trim_start().into()),
        ("quoted in an e-mail", each_line("> ", "\n").into()),
        ("padded by a terminal", each_line("", "  \r\n").into()),
        ("in a log", format!("12:00:01 received from 198.51.100.1:\n\n{lf}\n12:00:02 done\n").into()),
        ("in Markdown", format!("```sip\n{lf}```\n").into()),
        ("gzipped", gzip(lf.as_bytes())),
    ] {
        piped(bytes).is_the_invite(case);
    }
}

#[test]
fn a_fault_is_named_and_an_emergency_still_goes_through() {
    let faulty = INVITE.replace("1 INVITE", "1 BYE");
    let answer = piped(format!("{faulty}\r\n{}", faulty.replace("112", "bob").replace("one", "two")));
    assert_eq!(
        answer.fields(&["line", "emergency", "error", "action", "answer"]),
        json!([[1, true, "CSeq is wrong", "forward", null], [16, false, "CSeq is wrong", "answer", 400]])
    );
}

#[test]
fn numbers_and_uris_follow_the_configuration() {
    let mut config = tempfile::NamedTempFile::new().unwrap();
    let text = "port = [{ addresses = ['192.0.2.1'] }]\ncore.next_hops = ['192.0.2.2']\n[emergency]\n\
                ecscf = ['192.0.2.3', '192.0.2.4']\ncountry = 'de'\n\
                rule = [{ services = ['sos.fire'], ecscf = ['192.0.2.4'] }, { services = ['sos.gas'], off = true }]";
    config.write_all(text.as_bytes()).unwrap();
    let flags = ["--json", "--config", config.path().to_str().unwrap()];
    let dialled = ["+49 110", "URN:SERVICE:SOS.FIRE", "urn:service:sos.gas", "sip:1120@example.net"];
    for answer in [
        classify(&[&flags[..], &dialled].concat(), b""),
        classify(&[&flags[..], &["-"]].concat(), format!("# a list\n{}", dialled.join("\n")).as_bytes()),
    ] {
        let expected = json!([
            ["urn:service:sos.police", "emergency-new", "192.0.2.3:5060", null],
            ["urn:service:sos.fire", "emergency-new", "192.0.2.4:5060", null],
            ["urn:service:sos.gas", "emergency-new", null, 380],
            [null, "unknown", "192.0.2.2:5060", null],
        ]);
        assert_eq!(answer.fields(&["service", "class", "next_hop", "answer"]), expected);
    }
}

#[test]
fn people_get_the_rule_and_a_summary_and_no_escape_codes() {
    let answer = classify(&["911", "-"], INVITE.replace("INVITE sip:112", "INVITE sip:\x1b[2J").as_bytes());
    for part in ["rule      universal number 911", "sip:\\u001b[2J@", "2 SIP messages: 1 emergency"] {
        assert!(answer.stdout.contains(part), "{}", answer.stdout);
    }
}

#[test]
fn what_is_no_input_is_refused_by_name() {
    for (argument, input, status, why) in [
        ("nowhere.pcap", &b""[..], 2, "there is no file nowhere.pcap"),
        ("-", b"", 1, "it is empty"),
        ("-", b"\x7fELF\0\0", 1, "neither pcap, pcapng nor text"),
        ("-", b"PK\x03\x04", 1, "unpack it first"),
        ("/dev/zero", b"", 1, "64 MiB at most"),
    ] {
        let answer = classify(&[argument], input);
        assert!(answer.status == status && answer.stderr.contains(why), "{}", answer.stderr);
    }
}
