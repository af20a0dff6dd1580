//! Everything that crosses the lab's interfaces, for tshark to judge.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use socket2::{Domain, Socket, Type};

use super::edge::{Setup, Wire};
use super::{EDGE, Family, Lab};

/// The frames wait in the socket's buffer until the test is over.
pub struct Capture(Socket);

impl Capture {
    pub fn start() -> Self {
        let everything = i32::from((libc::ETH_P_ALL as u16).to_be());
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(everything.into())).unwrap();
        setsockopt(&socket, RcvBufForce, &(32 << 20)).unwrap();
        Self(socket)
    }

    pub fn save(mut self, lab: &Lab) -> PathBuf {
        let path = lab.path("wire.pcap");
        let mut writer = PcapWriter::new(File::create(&path).unwrap()).unwrap();
        let mut frame = vec![0; 1 << 17];
        while let Ok(len) = self.0.read(&mut frame) {
            writer
                .write_packet(&PcapPacket::new(Duration::ZERO, len as u32, &frame[..len]).unwrap())
                .unwrap();
        }
        path
    }

    /// Checks that the edge sent at least `messages` of SIP, and nothing that tshark finds fault with.
    #[track_caller]
    pub fn assert_flawless(self, lab: &Lab, setup: Setup, messages: usize) {
        let path = self.save(lab);
        let sources = [EDGE, setup.inside(EDGE)].map(|host| {
            format!("ip.src#1=={} || ipv6.src#1=={}", host.at(Family::V4).ip(), host.at(Family::V6).ip())
        });
        // Linux fills in no UDP checksum on loopback.
        let check_udp =
            format!("udp.check_checksum:{}", if setup.wire == Wire::Socket { "FALSE" } else { "TRUE" });
        let output = Command::new("tshark")
            .args(["-n", "-o", "ip.check_checksum:TRUE", "-o", &check_udp, "-Y", &sources.join(" || ")])
            .args(["-T", "fields", "-e", "frame.protocols", "-e", "_ws.malformed", "-e", "_ws.expert", "-r"])
            .arg(path)
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let frames = String::from_utf8_lossy(&output.stdout);
        let is_flawed =
            |frame: &&str| ["Malformed", "Checksum", "(Error/"].iter().any(|flaw| frame.contains(flaw));
        assert_eq!(frames.lines().find(is_flawed), None);
        assert!(frames.lines().filter(|frame| frame.contains(":sip")).count() >= messages, "{frames}");
    }
}
