//! Verdicts for people and for programs.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::Serialize;

use crate::capture::{Place, Transport};
use crate::classify::{Action, Verdict};
use crate::telemetry::{Class, DropReason};
use crate::text::escaped;

/// Of one text in the output for people.
const MOST_CHARACTERS: usize = 200;

pub struct Entry<'a> {
    pub input: &'a str,
    /// None for a URI or a number on the command line.
    pub place: Option<Place>,
    pub verdict: Verdict,
}

/// Every field is in every line, and docs/classify.md describes it.
#[derive(Default, Serialize)]
struct Json<'a> {
    input: &'a str,
    line: Option<usize>,
    frame: Option<u64>,
    transport: Option<&'a str>,
    source: Option<String>,
    destination: Option<String>,
    method: Option<&'a str>,
    uri: Option<&'a str>,
    status: Option<u16>,
    call_id: Option<&'a str>,
    emergency: bool,
    service: Option<&'a str>,
    rule: Option<&'a str>,
    class: Option<&'a str>,
    action: &'a str,
    next_hop: Option<String>,
    answer: Option<u16>,
    reason: Option<&'a str>,
    error: Option<String>,
}

impl Entry<'_> {
    pub fn json(&self) -> String {
        let verdict = &self.verdict;
        let mut json = Json {
            input: self.input,
            method: verdict.request.as_ref().map(|(method, _)| method.as_str()),
            uri: verdict.request.as_ref().map(|(_, uri)| uri.as_str()),
            status: verdict.status.as_ref().map(|(code, _)| *code),
            call_id: verdict.call_id.as_deref(),
            emergency: verdict.emergency,
            service: verdict.service.as_deref(),
            rule: verdict.rule.as_deref(),
            class: verdict.class.map(Class::label),
            action: "drop",
            reason: verdict.reason.map(DropReason::label),
            error: verdict.error.map(|error| error.to_string()),
            ..Json::default()
        };
        match self.place {
            Some(Place::Line(line)) => json.line = Some(line),
            Some(Place::Frame(stamp, path)) => {
                (json.frame, json.transport) = (Some(stamp.number), Some(transport(path.transport)));
                (json.source, json.destination) =
                    (Some(path.source.to_string()), Some(path.destination.to_string()));
            }
            None => {}
        }
        match verdict.action {
            Action::Forward(next_hop) => {
                (json.action, json.next_hop) = ("forward", Some(next_hop.to_string()))
            }
            Action::Answer(code, _) => (json.action, json.answer) = ("answer", Some(code)),
            Action::Drop => {}
        }
        escaped(&serde_json::to_string(&json).expect("it has only strings and numbers"))
    }
}

impl Display for Entry<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (input, verdict) = (printable(self.input), &self.verdict);
        match self.place {
            Some(Place::Line(line)) => writeln!(f, "{input}, line {line}")?,
            Some(Place::Frame(stamp, path)) => {
                let transport = transport(path.transport);
                writeln!(
                    f,
                    "{input}, frame {}: {transport} {} > {}",
                    stamp.number, path.source, path.destination
                )?;
            }
            None => writeln!(f, "{input}")?,
        }
        let mut row = |name: &str, text: &str| writeln!(f, "  {name:<9} {text}");
        if let Some((method, uri)) = &verdict.request {
            row("request", &printable(&format!("{method} {uri}")))?;
        }
        if let Some((code, phrase)) = &verdict.status {
            row("response", &printable(&format!("{code} {phrase}")))?;
        }
        match (verdict.emergency, &verdict.service) {
            (true, Some(service)) => row("EMERGENCY", &printable(service))?,
            (true, None) => row("EMERGENCY", "yes")?,
            (false, Some(service)) => row("test call", &printable(service))?,
            (false, None) => {}
        }
        if let Some(rule) = &verdict.rule {
            row("rule", rule)?;
        }
        if let Some(class) = verdict.class {
            row(
                "class",
                &format!("{}{}", class.label(), if class.is_emergency() { "" } else { " (ordinary)" }),
            )?;
        }
        if let Some(error) = verdict.error {
            row("fault", &error.to_string())?;
        }
        row("action", &action(verdict))
    }
}

fn action(verdict: &Verdict) -> String {
    let action = match &verdict.action {
        Action::Forward(next_hop) => format!("forward to {next_hop}"),
        Action::Answer(code, phrase) => format!("answer {code} {phrase}"),
        Action::Drop => "drop".into(),
    };
    match (verdict.ecscf_rule, verdict.policy, verdict.reason) {
        (_, Some(policy), _) => format!("{action} ({policy})"),
        (Some(rule), ..) => format!("{action}, by emergency.rule[{rule}]"),
        (.., Some(DropReason::BadToken)) => format!("{action}: its Via has no token from this run"),
        (.., Some(reason)) => format!("{action} ({})", reason.label()),
        (None, None, None) => action,
    }
}

fn transport(transport: Transport) -> &'static str {
    match transport {
        Transport::Udp => "udp",
        Transport::Tcp => "tcp",
    }
}

/// Someone else's text, made safe and short enough for a terminal.
pub fn printable(text: &str) -> String {
    let more = if text.chars().nth(MOST_CHARACTERS).is_some() { "…" } else { "" };
    escaped(&text.chars().take(MOST_CHARACTERS).collect::<String>()) + more
}

#[derive(Default)]
pub struct Summary {
    messages: u64,
    emergency: u64,
    faulty: u64,
    /// Responses that the edge cannot place.
    tokenless: u64,
    /// By class and by what became of them.
    outcomes: BTreeMap<(Option<Class>, &'static str, Option<DropReason>), u64>,
}

impl Summary {
    pub fn count(&mut self, verdict: &Verdict) {
        self.messages += 1;
        self.emergency += u64::from(verdict.emergency);
        self.faulty += u64::from(verdict.error.is_some());
        self.tokenless += u64::from(verdict.reason == Some(DropReason::BadToken));
        let action = match verdict.action {
            Action::Forward(_) => "forwarded",
            Action::Answer(..) => "answered",
            Action::Drop => "dropped",
        };
        *self.outcomes.entry((verdict.class, action, verdict.reason)).or_default() += 1;
    }
}

impl Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { messages, emergency, faulty, .. } = self;
        let plural = if *messages == 1 { "" } else { "s" };
        write!(f, "{messages} SIP message{plural}: {emergency} emergency, {faulty} with a fault")?;
        let mut outcomes: Vec<_> = self.outcomes.iter().filter(|_| *messages > 1).collect();
        outcomes.sort_by_key(|((class, ..), _)| class.is_none());
        for ((class, action, reason), count) in outcomes {
            write!(f, "\n{count:>9}  {:<15}  {action}", class.map_or("no class", Class::label))?;
            reason.iter().try_for_each(|reason| write!(f, " ({})", reason.label()))?;
        }
        if self.tokenless > 0 {
            f.write_str(
                "\nThe edge routes a response by the token that it wrote into the request's Via. Captured and\n\
                 pasted responses have none from this run, so bad_token says nothing against them.",
            )?;
        }
        Ok(())
    }
}
