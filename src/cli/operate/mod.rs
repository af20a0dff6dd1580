//! The commands that ask a running edge.

pub mod capture;
pub mod status;

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Failure;
use crate::admin::Token;
use crate::config;
use crate::text::plain;

const USUAL_CONFIG: &str = "/etc/sosedge/sosedge.toml";
const USUAL_PORT: u16 = 9060;
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_HEAD: u64 = 16 << 10;

#[derive(clap::Args)]
struct Target {
    /// The edge's configuration, which names its admin port and its token [default: /etc/sosedge/sosedge.toml]
    #[arg(short, long, value_name = "FILE", conflicts_with = "admin")]
    config: Option<PathBuf>,
    /// The admin port, as ADDRESS:PORT or a port on 127.0.0.1 [default with no configuration: 9060]
    #[arg(long, value_name = "ADDRESS", value_parser = admin_address)]
    admin: Option<SocketAddr>,
    /// The token, which shows callers' identities [default: admin-token in the configuration's state_dir]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

fn on_loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn admin_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim_start_matches("http://").trim_end_matches('/');
    let port = || text.trim_start_matches("localhost:").parse().map(on_loopback);
    text.parse().or_else(|_| port()).map_err(|_| "an IP address and a port, like 127.0.0.1:9060")
}

/// An admin port.
struct Client {
    address: SocketAddr,
    /// Or why there is none.
    token: Result<Token, String>,
}

impl Target {
    fn client(&self) -> Result<Client, Failure> {
        let usual = (on_loopback(USUAL_PORT), None);
        let (address, state_dir) = match (self.admin, &self.config) {
            (Some(address), _) => (address, None),
            (None, Some(path)) => configured(path).map_err(Failure::Usage)?,
            (None, None) if !Path::new(USUAL_CONFIG).exists() => usual,
            // The edge may well be running on the last good version of the file.
            (None, None) => configured(Path::new(USUAL_CONFIG)).unwrap_or_else(|why| {
                eprintln!("warning: {why}");
                usual
            }),
        };
        let read = |path: &Path| Token::read(path).map_err(|error| format!("{}: {error}", path.display()));
        let token = match (&self.token_file, state_dir) {
            (Some(path), _) => Ok(read(path).map_err(Failure::Usage)?),
            (None, Some(state_dir)) => read(&Token::path(&state_dir)),
            (None, None) => Err("give --config or --token-file".into()),
        };
        Ok(Client { address, token })
    }
}

/// The admin port and the `state_dir` that a file names. This process also leaves that edge's cores.
fn configured(path: &Path) -> Result<(SocketAddr, Option<PathBuf>), String> {
    let config = config::load(path)
        .map_err(|error| format!("{error}\n--admin and --token-file reach the edge without this file"))?;
    // It only spares the workers, so the command goes on without it.
    let _ = crate::edge::make_way_for(&config.workers.cores);
    let off = || format!("{} turns no admin port on; set admin.listen = {USUAL_PORT}", path.display());
    let mut address = config.admin.ok_or_else(off)?.listen;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    Ok((address, Some(config.state_dir)))
}

impl Client {
    /// The body of a 200. With HTTP/1.0 that is all up to the end of the connection.
    fn get(&self, route: &str) -> Result<impl Read + use<>, String> {
        let (status, mut body) = self.exchange(route).map_err(|error| self.no_answer(&error))?;
        if status == 200 {
            return Ok(body);
        }
        let mut why = String::new();
        // The status is reason enough.
        let _ = body.by_ref().take(200).read_line(&mut why);
        Err(format!("{} answers {status}: {}", self.address, plain(why.trim())))
    }

    fn exchange(&self, route: &str) -> io::Result<(u16, BufReader<TcpStream>)> {
        let mut stream = TcpStream::connect_timeout(&self.address, PATIENCE)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let token = self.token.as_ref().map(|token| format!("Authorization: {}\r\n", token.bearer()));
        let request =
            format!("GET {route} HTTP/1.0\r\nHost: {}\r\n{}\r\n", self.address, token.unwrap_or_default());
        stream.write_all(request.as_bytes())?;

        let (mut reader, mut head) = (BufReader::new(stream), String::new());
        let mut bounded = reader.by_ref().take(LONGEST_HEAD);
        while !head.ends_with("\r\n\r\n") && bounded.read_line(&mut head)? > 0 {}
        let status = head.strip_prefix("HTTP/").and_then(|rest| rest.split(' ').nth(1)?.parse().ok());
        Ok((status.ok_or_else(|| io::Error::other("it does not speak HTTP"))?, reader))
    }

    fn no_answer(&self, error: &io::Error) -> String {
        let why = match error.kind() {
            ErrorKind::ConnectionRefused => {
                "nothing listens there; is the edge running, with admin.listen set?".into()
            }
            ErrorKind::WouldBlock | ErrorKind::TimedOut => format!("it was silent for {PATIENCE:?}"),
            _ => error.to_string(),
        };
        format!("no answer from {}: {why}", self.address)
    }
}
