//! What the edge would do with a message, found out by giving it to a pipeline that has no port.

mod verdict;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use verdict::{Action, Verdict};

use crate::config::{self, Config, Side};
use crate::emergency::Caller;
use crate::net::{Endpoint, Ip};
use crate::pipeline::{BURST, Datagram, Egress, Flow, Keys, Note, Origin, Pipeline, Shared, Urgency};
use crate::sip::{DEFAULT_PORT, Method, Parser, StartLine};
use crate::telemetry::{Class, Counter, Counters, DropReason, Latencies};
use crate::time::Time;

/// Every default, with addresses from the ranges for documentation.
const BUILT_IN: &str = r#"
port = [{ driver = "socket", addresses = ["192.0.2.251", "2001:db8::251"] }]
core.next_hops = ["192.0.2.252:5060"]
emergency.ecscf = ["192.0.2.253:5060"]
"#;
/// The sender of a message that is in no capture.
const PHONE: Endpoint = Endpoint { ip: Ip::v4([203, 0, 113, 254]), port: DEFAULT_PORT };
/// Long enough for the pipeline to publish its gauges, and for no call to look like a flood.
const STEP: Duration = Duration::from_millis(10);

pub fn built_in_config() -> Config {
    config::parse(BUILT_IN, Path::new("/")).expect("the built-in configuration is valid")
}

/// An edge that has just started, is idle, and remembers the calls that it is shown.
pub struct DryRun {
    shared: Arc<Shared>,
    counters: Arc<Counters>,
    pipeline: Pipeline,
    parser: Parser,
    now: Time,
}

/// The last datagram that the pipeline sent.
#[derive(Default)]
struct Sent(Option<(Endpoint, Vec<u8>)>);

impl Egress for Sent {
    fn send(&mut self, flow: Flow, payload: &[u8], _: Urgency) -> Result<(), DropReason> {
        /// An IPv4 packet less its IP and UDP headers.
        const LONGEST: usize = 65_507;
        if payload.len() > LONGEST {
            return Err(DropReason::TooLarge);
        }
        self.0 = Some((flow.remote, payload.to_vec()));
        Ok(())
    }
}

impl DryRun {
    pub fn new(config: &Config) -> Self {
        let mut config = config.clone();
        (config.core.max_rate, config.emergency.max_rate, config.sip.max_registrations) = (None, None, 1);
        // Nothing leaves, so the keys need be no secret; fixed ones give the same answer each time.
        let shared = Shared::new(&config, Keys::new([1; 16], (0, [2; 16]), &[]));
        let counters = Arc::<Counters>::default();
        let stopwatch = Latencies::default().stopwatch();
        let pipeline = Pipeline::new(Arc::clone(&shared), Arc::clone(&counters), stopwatch);
        // By then the control thread counts as stalled, so the pipeline leaves nothing to it.
        let now = Time::default() + Duration::from_secs(1);
        Self { shared, counters, pipeline, parser: Parser::new(), now }
    }

    pub fn judge(&mut self, source: Option<Endpoint>, payload: &[u8]) -> Verdict {
        let datagram = Datagram { flow: self.flow(source.unwrap_or(PHONE)), payload, ..Datagram::default() };
        let mut verdict = self.run(datagram);
        self.describe(&datagram, &mut verdict);
        let mut listen = |note, _: &[u8]| match note {
            Note::Sent(sent) => verdict.ecscf_rule = sent.rule,
            Note::Refused(refused) => verdict.policy = Some(refused.reason),
            _ => {}
        };
        while self.shared.notes.take(&mut listen).is_some() {}
        verdict
    }

    /// The flow to the listener that such a sender would use.
    fn flow(&self, remote: Endpoint) -> Flow {
        let policy = self.pipeline.policy();
        let side = if policy.is_core(remote) { Side::Core } else { Side::Access };
        policy.toward(remote, side, Flow::default()).unwrap_or_else(|| {
            let listener = policy.listeners.iter().position(|listener| listener.config.side != Side::Core);
            Flow::udp(listener.unwrap_or(0) as u8, remote)
        })
    }

    fn run(&mut self, datagram: Datagram<'_>) -> Verdict {
        let (counters, mut sent) = (&self.counters, Sent::default());
        self.pipeline.triage(self.now, &[datagram]);
        self.pipeline.finish_triage(self.now);
        self.now += STEP;
        self.pipeline.begin_turn(self.now, &mut sent);
        let waiting = take(&counters.waiting, Class::ALL);
        let mut serve = |urgency| self.pipeline.serve(self.now, urgency, BURST, &mut sent);
        // Serving one ring can move a message to another.
        while serve(Urgency::Emergency) + serve(Urgency::Ordinary) > 0 {}
        self.pipeline.flushed(self.now);
        self.now += STEP;

        let forwarded = take(&counters.forwarded, Class::ALL);
        let action = match sent.0 {
            Some((next_hop, _)) if forwarded.is_some() => Action::Forward(next_hop),
            Some((_, answer)) => match self.parser.parse(&answer).map(|answer| answer.start_line()) {
                Ok(StartLine::Response { code, reason }) => Action::Answer(code, lossy(reason)),
                _ => Action::Drop,
            },
            None => Action::Drop,
        };
        let class = forwarded.or(waiting);
        let reason = take(&counters.dropped, DropReason::ALL);
        Verdict {
            emergency: class.is_some_and(Class::is_emergency),
            class,
            action,
            reason,
            ..Verdict::default()
        }
    }

    /// Adds what the message itself says.
    fn describe(&mut self, datagram: &Datagram<'_>, verdict: &mut Verdict) {
        let mut bytes = datagram.payload.trim_ascii_start();
        match self.parser.parse(bytes) {
            Ok(message) => {
                verdict.error = message.validate().err();
                verdict.call_id = message.header("Call-ID").map(lossy);
            }
            Err(error) => {
                verdict.error = Some(error);
                bytes = &bytes[..memchr::memchr2(b'\r', b'\n', bytes).unwrap_or(bytes.len())];
            }
        }
        match self.parser.parse(bytes).map(|message| message.start_line()) {
            Ok(StartLine::Response { code, reason }) => verdict.status = Some((code, lossy(reason))),
            Ok(StartLine::Request { method, uri }) => {
                verdict.request = Some((lossy(method), lossy(uri)));
                let policy = self.pipeline.policy();
                let from_core = policy.origin(datagram) == Origin::Core;
                let caller = if from_core { Caller::Registered } else { Caller::Unregistered };
                let found = policy.config.emergency.plan.classify(uri, caller);
                verdict.explain(Method::of(method), found);
            }
            Err(_) => {}
        }
    }
}

/// The label whose counter has risen. That counter starts again from zero.
fn take<L, const N: usize>(counters: &[Counter; N], labels: [L; N]) -> Option<L> {
    let (counter, label) = counters.iter().zip(labels).find(|(counter, _)| counter.get() > 0)?;
    counter.set(0);
    Some(label)
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
