//! The options of `sosedge call`, and the phone that they describe.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;

use crate::cli::flood::{positive_time, time};
use crate::config::Hop;
use crate::emergency::{Caller, DialPlan};
use crate::net::Ip;
use crate::port::sender;
use crate::sip::Transport;
use crate::ue::{
    Dialled, Handset, Imei, Ipsec, Keypad, Msd, Network, Patience, Payload, Place, Plan, Secrets, Subscriber,
    access_info,
};
use crate::{lrf, text};

const LONGEST_SECRETS: u64 = 16 << 10;
const LONGEST_TEXT: usize = 16 << 10;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  sosedge call 192.0.2.1
  sosedge call 192.0.2.1 --dial test.police --location 48.2082,16.3738
  SOSEDGE_PASSWORD=... sosedge call sips:pcscf.example.net --user probe@example.net
  sosedge call 192.0.2.1 --interval 1m --metrics 127.0.0.1:9061

Exit status: 0 if a PSAP took the call, 1 if not, 2 for wrong use.")]
pub struct Args {
    /// The P-CSCF: an address, a name or a SIP URI, with or without a port
    pub target: String,
    /// A number, a category like `police` or `test.police`, or a URN [default: test.sos; with --live, sos]
    #[arg(long, value_name = "NUMBER|URN")]
    dial: Option<String>,
    /// Place a real call. Without this, only urn:service:test.sos and its sub-services can be called
    #[arg(long)]
    live: bool,
    /// Print one line of JSON for each call
    #[arg(long)]
    pub json: bool,

    /// Send this text as a MESSAGE, and make no call
    #[arg(long, help_heading = "The call", conflicts_with = "msd")]
    text: Option<String>,
    /// Make an eCall with this MSD: a file, or hexadecimal digits
    #[arg(long, help_heading = "The call", value_name = "FILE|HEX", value_parser = Msd::read)]
    msd: Option<Msd>,
    /// LATITUDE,LONGITUDE[,RADIUS], an address like country=AT,A3=Wien, a PIDF-LO file, or a location's URI
    #[arg(long, help_heading = "The call", value_name = "PLACE", allow_hyphen_values = true)]
    location: Option<String>,
    /// An LTE or NR cell like 0010100A1001B20C, or a whole value of P-Access-Network-Info
    #[arg(long, help_heading = "The call", value_parser = access_info)]
    cell: Option<String>,
    /// Send the number as it is dialled, like a phone that does not know it
    #[arg(long, help_heading = "The call", requires = "dial")]
    unmarked: bool,
    /// How long to wait for a registration, for the call to ring, and for its end
    #[arg(long, help_heading = "The call", value_name = "TIME", default_value = "10s", value_parser = positive_time)]
    timeout: Duration,
    /// How long to let it ring
    #[arg(long, help_heading = "The call", value_name = "TIME", default_value = "30s", value_parser = positive_time)]
    ring: Duration,
    /// How long to stay on the line
    #[arg(long, help_heading = "The call", value_name = "TIME", default_value = "1s", value_parser = time)]
    hold: Duration,

    /// Register as this public identity. Without it, the call has no credentials
    #[arg(long, help_heading = "The phone", value_name = "USER@DOMAIN")]
    user: Option<String>,
    /// The name to authenticate with [default: USER for a password, USER@DOMAIN for IMS-AKA]
    #[arg(long, help_heading = "The phone", value_name = "NAME", requires = "user")]
    private_id: Option<String>,
    /// Lines with PASSWORD=, or with K= and OP= or OPC= [default: SOSEDGE_PASSWORD, SOSEDGE_K and so on]
    #[arg(long, help_heading = "The phone", value_name = "FILE", requires = "user")]
    secrets: Option<PathBuf>,
    /// Register normally, and for an emergency only when a 380 asks for that
    #[arg(long, help_heading = "The phone", requires = "user")]
    home: bool,
    /// Whether IMS-AKA comes with IPsec, which needs UDP and CAP_NET_RAW
    #[arg(long, help_heading = "The phone", default_value = "offer")]
    ipsec: Ipsec,
    /// The equipment's identity
    #[arg(long, help_heading = "The phone", default_value = "00440000-000001-0", value_parser = Imei::parse)]
    imei: Imei,
    /// Know this country's emergency numbers, besides 112 and 911
    #[arg(long, help_heading = "The phone", value_name = "CODE")]
    country: Option<String>,

    /// What the phone is attached to, and what that supports
    #[arg(long, help_heading = "The network", value_name = "LIST", default_value = "ps,voims,ems,ecl")]
    #[arg(value_delimiter = ',', ignore_case = true)]
    network: Vec<Indication>,
    /// Take the first attempt for failed, and make the second
    #[arg(long, help_heading = "The network")]
    second_attempt: bool,
    /// [default: what the target says, or udp]
    #[arg(long, help_heading = "The network", value_parser = ["udp", "tcp", "tls"], ignore_case = true)]
    transport: Option<String>,
    /// The address to call from [default: the one that the route to the target has]
    #[arg(long, help_heading = "The network", value_name = "ADDRESS")]
    from: Option<IpAddr>,
    /// The authorities that TLS trusts, as PEM [default: the host's]
    #[arg(long, help_heading = "The network", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Take any certificate
    #[arg(long, help_heading = "The network", conflicts_with = "ca")]
    insecure: bool,

    /// Place a test call this often, until a signal comes
    #[arg(long, help_heading = "A standing probe", value_name = "TIME", value_parser = interval)]
    #[arg(conflicts_with = "live")]
    pub interval: Option<Duration>,
    /// Serve /metrics here
    #[arg(long, help_heading = "A standing probe", value_name = "ADDRESS:PORT", requires = "interval")]
    pub metrics: Option<SocketAddr>,
}

/// `1ms` is one slip away from `1m`, and would flood a PSAP.
fn interval(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?).filter(|time| time.as_secs() >= 1).ok_or("at least 1s; a minute is 1m")
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Indication {
    /// Attached to the circuit-switched domain
    Cs,
    /// Attached to the packet-switched domain
    Ps,
    /// IMS voice
    Voims,
    /// IMS emergency service
    Ems,
    /// eCall over IMS
    Ecl,
    /// Ordinary calls go circuit-switched
    PreferCs,
}

impl Args {
    pub fn plan(&self) -> Result<Plan, String> {
        let has = |indication| self.network.contains(&indication);
        let place = self.location.as_deref().map(Place::read).transpose();
        Ok(Plan {
            dialled: self.dialled().map_err(|why| format!("--dial: {why}"))?,
            payload: match (&self.text, &self.msd) {
                (Some(text), _) if text.len() > LONGEST_TEXT => {
                    return Err("--text: the limit is 16 KiB".into());
                }
                (Some(text), _) => Payload::Text(text.clone()),
                (None, Some(msd)) => Payload::Ecall(msd.clone()),
                (None, None) => Payload::Voice,
            },
            subscriber: self.subscriber()?,
            imei: self.imei.clone(),
            access: self.cell.clone(),
            place: place.map_err(|why| format!("--location: {why}"))?,
            network: Network {
                cs: has(Indication::Cs),
                ps: has(Indication::Ps),
                voims: has(Indication::Voims),
                ems: has(Indication::Ems),
                ecl: has(Indication::Ecl),
                prefers_cs: has(Indication::PreferCs),
            },
            is_second_attempt: self.second_attempt,
            patience: Patience { timeout: self.timeout, ring: self.ring, hold: self.hold },
        })
    }

    fn dialled(&self) -> Result<Dialled, String> {
        let mut numbers = DialPlan::builder();
        if let Some(code) = &self.country {
            numbers.country(code).map_err(|why| format!("with --country: {why}"))?;
        }
        let caller = if self.user.is_some() { Caller::Registered } else { Caller::Unregistered };
        let keypad =
            Keypad { numbers: numbers.build(), caller, is_live: self.live, is_unmarked: self.unmarked };
        let dialled = keypad.dial(self.dial.as_deref().unwrap_or(match (self.live, &self.msd) {
            (false, None) => "test.sos",
            (false, Some(_)) => "test.sos.ecall",
            (true, None) => "sos",
            (true, Some(_)) => "sos.ecall.manual",
        }))?;
        if self.msd.is_some() && !dialled.is_ecall() {
            return Err("an MSD goes with test.ecall, ecall.manual or ecall.automatic".into());
        }
        if self.unmarked && dialled.is_marked() {
            return Err("--unmarked needs a number".into());
        }
        Ok(dialled)
    }

    fn subscriber(&self) -> Result<Option<Subscriber>, String> {
        let secrets = match (&self.user, &self.secrets) {
            (None, _) => Secrets::default(),
            (Some(_), None) => Secrets::from_environment(|name| std::env::var(name).ok())
                .map_err(|why| format!("the SOSEDGE_ variables: {why}"))?,
            // The path is not shown, in case it is the secret itself.
            (Some(_), Some(path)) => match text::read(path, LONGEST_SECRETS) {
                Ok(file) if file.guessed => Err("save the file as UTF-8".into()),
                Ok(file) => Secrets::from_file(&file.content),
                Err(why) => Err(why.to_string()),
            }
            .map_err(|why| format!("--secrets: {why}"))?,
        };
        if self.ipsec == Ipsec::Require && !secrets.has_sim() {
            return Err("--ipsec require: IPsec needs --user and the keys of IMS-AKA".into());
        }
        let Some(user) = &self.user else { return Ok(None) };
        let subscriber = Subscriber::new(user, self.private_id.as_deref(), secrets)?;
        Ok(Some(Subscriber { ipsec: self.ipsec, is_at_home: self.home, ..subscriber }))
    }

    pub fn handset(&self) -> Result<Handset, String> {
        let forms = "TARGET: expected the P-CSCF, like 192.0.2.1, [2001:db8::1]:5060 or sips:pcscf.example.net; \
                     what to call goes after --dial";
        let mut target: Hop = self.target.trim().parse().or(Err(forms))?;
        let is_named =
            |it: &Transport| self.transport.iter().any(|name| name.eq_ignore_ascii_case(it.name()));
        if let Some(transport) = Transport::ALL.into_iter().find(is_named) {
            if target.transport.replace(transport).is_some_and(|stated| stated != transport) {
                return Err("--transport: TARGET names another".into());
            }
            for server in &mut target.servers {
                server.transport = transport;
                server.address.set_port(target.port.unwrap_or(transport.default_port()));
            }
        }
        if target.servers.iter().any(|server| !Ip::from(server.address.ip()).is_unicast()) {
            return Err(forms.into());
        }
        if self.from.is_some_and(|ip| !Ip::from(ip).is_unicast()) {
            return Err("--from: expected one address of this host".into());
        }
        let tls = match self.insecure {
            true => sender::any_certificate().map_err(|why| why.to_string())?,
            false => Arc::new(lrf::tls::trusting(self.ca.as_deref()).map_err(|why| format!("--ca: {why}"))?),
        };
        Ok(Handset::new(target, self.from, tls))
    }
}
