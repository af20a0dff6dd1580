//! What a flood is made of.

use super::addresses::Addresses;
use super::probe::Token;
use super::template::{Template, Values};
use super::{Error, Plan, Transport, crafted, packets};
use crate::net::{Endpoint, Ip, esp, ip, tcp};

const INVITE: &str = include_str!("messages/invite.sip");
pub const REGISTER: &str = include_str!("messages/register.sip");
pub const ORDINARY_CALLEE: &str = "sip:+99999000000@ims.example.net";

/// The largest UDP payload.
pub const MAX_MESSAGE: usize = 65_507;

pub fn invite(callee: &str) -> String {
    INVITE.replace("[callee]", callee)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mix {
    /// Ordinary INVITEs of about 940 bytes
    Invite,
    /// First REGISTERs
    Register,
    /// OPTIONS for the core
    Options,
    /// BYEs for calls that do not exist
    Bye,
    /// Responses to requests that were never sent
    Response,
    /// Random bytes, and broken SIP
    Garbage,
    /// INVITEs of two fragments each
    Fragments,
    /// Forged emergency INVITEs
    Emergency,
    /// The same from ever-new addresses, each repeated as a phone would
    Spoofed,
    /// The same from a single address and port
    OneSource,
    /// The same from the address that the emergency callers have, as behind a carrier-grade NAT
    SharedAddress,
    /// Messages that make a parser loop over parameters, headers, escapes and empty lines
    Crafted,
    /// The messages that are dearest for sosedge to shed
    Worst,
    /// One caller sets up an emergency call, and floods it with INFO
    Token,
    /// BYEs and responses with the Route and Via of a real emergency call, and other Call-IDs
    ForgedToken,
    /// TCP SYNs whose handshakes never end
    Syn,
    /// The same from ever-new addresses
    SpoofedSyn,
    /// ESP that no key opens; with --transport esp, every other packet has a phone's address and SPI
    Esp,
    /// A silent TCP connection from each source, whatever the rate
    Idle,
    /// The same with an INVITE that grows by a byte a second
    Slow,
}

impl Mix {
    /// Whether it is made of connections rather than of packets.
    pub fn is_crowd(self) -> bool {
        matches!(self, Self::Idle | Self::Slow)
    }

    pub fn has_ever_new_sources(self) -> bool {
        matches!(self, Self::Spoofed | Self::SpoofedSyn)
    }

    pub fn has_emergencies(self) -> bool {
        matches!(
            self,
            Self::Emergency
                | Self::Spoofed
                | Self::OneSource
                | Self::SharedAddress
                | Self::Crafted
                | Self::Worst
        )
    }

    /// The IP protocol of its packets.
    pub fn protocol(self) -> u8 {
        match self {
            Self::Syn | Self::SpoofedSyn => tcp::PROTOCOL,
            Self::Esp => esp::PROTOCOL,
            _ => ip::UDP,
        }
    }

    pub(crate) fn texts(self, dial: &str, token: Option<&Token>) -> Vec<String> {
        let ordinary = invite(ORDINARY_CALLEE);
        match self {
            Self::Invite => vec![ordinary],
            Self::Register => vec![REGISTER.into()],
            Self::Options => vec![include_str!("messages/options.sip").into()],
            Self::Bye => vec![include_str!("messages/bye.sip").into()],
            Self::Response => vec![include_str!("messages/response.sip").into()],
            Self::Garbage => vec![
                ordinary.replace(" SIP/2.0\n", "\n"),
                ordinary.replace(": ", " "),
                ordinary.replace("[length]", "9999"),
                format!("INVITE sip:{}", "[id]".repeat(58)),
            ],
            Self::Fragments => {
                let candidate = |n| format!("a=candidate:{n} 1 UDP 2130706431 192.0.2.{n} 49152 typ host\n");
                vec![ordinary + &(10..26).map(candidate).collect::<String>()]
            }
            Self::Emergency | Self::Spoofed | Self::OneSource | Self::SharedAddress => vec![invite(dial)],
            Self::Crafted => crafted::for_parsers(),
            Self::Worst => crafted::worst(),
            Self::Token => token.iter().map(|token| token.request.clone()).collect(),
            Self::ForgedToken => token.iter().flat_map(|token| token.forgeries.clone()).collect(),
            Self::Syn | Self::SpoofedSyn | Self::Esp | Self::Idle | Self::Slow => Vec::new(),
        }
    }
}

/// Where a flood's messages come from.
pub enum Traffic {
    Mixes(Vec<Mix>),
    Template(String),
    Replay(Vec<Vec<u8>>),
}

impl Traffic {
    pub fn mixes(&self) -> &[Mix] {
        if let Self::Mixes(mixes) = self { mixes } else { &[] }
    }

    pub fn has(&self, mix: Mix) -> bool {
        self.mixes().contains(&mix)
    }

    pub fn has_crowd(&self) -> bool {
        self.mixes().iter().any(|mix| mix.is_crowd())
    }

    /// Whether there is anything for a rate to count.
    pub fn has_packets(&self) -> bool {
        !matches!(self, Self::Mixes(mixes) if mixes.iter().all(|mix| mix.is_crowd()))
    }

    /// Whether an emergency call has to be set up first.
    pub fn needs_token(&self) -> bool {
        self.has(Mix::Token) || self.has(Mix::ForgedToken)
    }

    pub fn name(&self) -> String {
        match self {
            Self::Mixes(mixes) => {
                let names = mixes.iter().filter_map(clap::ValueEnum::to_possible_value);
                names.map(|name| name.get_name().to_owned()).collect::<Vec<_>>().join(",")
            }
            Self::Template(_) => "template".into(),
            Self::Replay(_) => "replay".into(),
        }
    }
}

/// Messages that take turns.
struct Stream {
    /// Only UDP has templates.
    protocol: u8,
    templates: Vec<Template>,
    next: usize,
    /// The one sender, if they do not come from the flood's sources.
    sender: Option<Endpoint>,
    mix: Option<Mix>,
}

/// When a phone sends an INVITE that gets no answer, in half seconds (RFC 3261 §17.1.1.2).
const SENT_AFTER: [u64; 4] = [0, 1, 3, 7];
/// A prime, which spreads one source after another over the whole network.
const STRIDE: u64 = 2_654_435_761;

/// An endless supply of messages, each a transaction of its own.
pub struct Flood {
    streams: Vec<Stream>,
    sources: Addresses,
    port: u16,
    target: Endpoint,
    /// The addresses and SPIs of real SAs.
    spis: Vec<(Ip, u32)>,
    /// How many messages in a row come from one source.
    run: u32,
    /// The first message's id.
    origin: u64,
    made: u64,
    /// Packets a second, which says how far apart a message's copies are.
    rate: u32,
    values: Values,
    message: Vec<u8>,
}

impl Flood {
    pub fn new(plan: &Plan, port: u16, token: Option<&Token>, spis: Vec<(Ip, u32)>) -> Result<Self, Error> {
        let transport = if plan.over_tcp { Transport::Tcp } else { Transport::Udp };
        let template = |text: &String| Template::new(&transport.adapt(text), port, plan.target);
        let stream = |templates| Stream { protocol: ip::UDP, templates, next: 0, sender: None, mix: None };
        let of_mix = |&mix: &Mix| {
            let mut stream = stream(mix.texts(&plan.dial, token).iter().map(template).collect());
            (stream.protocol, stream.mix) = (mix.protocol(), Some(mix));
            match mix {
                Mix::Garbage => stream.templates.extend([4, 60, 400, 940].map(noise)),
                Mix::Token => stream.sender = token.map(|token| token.caller),
                Mix::OneSource => stream.sender = Some(Endpoint { ip: plan.sources.nth(0), port }),
                Mix::SharedAddress => stream.sender = Some(Endpoint { ip: plan.callers.nth(0), port }),
                _ => {}
            }
            stream
        };
        let streams = match &plan.traffic {
            Traffic::Mixes(mixes) => mixes.iter().filter(|mix| !mix.is_crowd()).map(of_mix).collect(),
            Traffic::Template(text) => vec![stream(vec![template(text)])],
            Traffic::Replay(messages) => {
                vec![stream(messages.iter().cloned().map(Template::literal).collect())]
            }
        };
        Ok(Self {
            streams,
            sources: plan.sources,
            port,
            target: plan.target,
            spis,
            run: plan.run,
            origin: super::random()?,
            made: 0,
            rate: plan.rates[0],
            values: Values::default(),
            message: Vec::new(),
        })
    }

    pub fn set_rate(&mut self, rate: u32) {
        self.rate = rate;
    }

    /// Who sends next, with which IP protocol, and what. For UDP that is the message alone.
    pub fn next(&mut self) -> (Endpoint, u8, &[u8]) {
        let (streams, sources) = (self.streams.len() as u64, u64::from(self.sources.count()));
        let stream = &mut self.streams[(self.made % streams) as usize];
        let mut serial = self.made;
        if stream.mix == Some(Mix::Spoofed) {
            // Of each four in a row, the first is new and the others repeat earlier first ones.
            let (copies, round) = (SENT_AFTER.len() as u64, self.made / streams);
            let calls_in_t1 = u64::from(self.rate) / streams / copies / 2;
            let back = round % copies + copies * calls_in_t1 * SENT_AFTER[(round % copies) as usize];
            serial = serial.wrapping_sub(back * streams);
        }
        let number = match stream.mix.is_some_and(Mix::has_ever_new_sources) {
            true => {
                (serial
                    / streams
                    / if stream.mix == Some(Mix::Spoofed) { SENT_AFTER.len() as u64 } else { 1 })
                    % sources
                    * STRIDE
                    % sources
            }
            false => serial / u64::from(self.run) % sources,
        } as u32;
        let mut from = stream.sender.unwrap_or(Endpoint { ip: self.sources.nth(number), port: self.port });
        let id = self.origin.wrapping_add(serial);
        match stream.protocol {
            tcp::PROTOCOL => packets::syn(from.ip, self.target, id, &mut self.message),
            esp::PROTOCOL => {
                let real = self.spis.get(stream.next / 2).filter(|_| stream.next.is_multiple_of(2));
                from.ip = real.map_or(from.ip, |&(ip, _)| ip);
                packets::esp(real.map(|&(_, spi)| spi), id, &mut self.message);
                stream.next = (stream.next + 1) % (2 * self.spis.len()).max(1);
            }
            _ => {
                // A CSeq is below 2^31 (RFC 3261 §8.1.1.5), and these follow those of the token's own call.
                self.values.set_message(id, (serial % (1 << 30)) as u32 + 10);
                self.values.set_source(from.ip.into(), number);
                stream.templates[stream.next].fill(&self.values, &mut self.message);
                stream.next = if stream.next + 1 == stream.templates.len() { 0 } else { stream.next + 1 };
            }
        }
        self.made += 1;
        self.message.truncate(MAX_MESSAGE);
        (from, stream.protocol, &self.message)
    }
}

fn noise(len: u32) -> Template {
    let byte = |place: u32| ((place + len).wrapping_mul(0x9e37_79b9).wrapping_pow(3) >> 24) as u8;
    Template::literal((0..len).map(byte).collect())
}
