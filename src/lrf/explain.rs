//! Where a call from some place would go, and why: a call's own rules, without a record or a key.

use std::path::Path;
use std::sync::Arc;

use tokio::runtime::{self, Runtime};
use tokio::time::Instant;

use super::case::{Case, Decision};
use super::tally::Tally;
use super::{Setup, service};
use crate::emergency::Caller;
use crate::location::access::Access;
use crate::location::{Source, pidf, typed};
use crate::sip::{Parser, StartLine};
use crate::{config, text, time, xml};

const FORMS: &str = "give LATITUDE,LONGITUDE, an address like country=AT,A3=Wien, a value of \
    P-Access-Network-Info, or a file with a SIP request or a PIDF-LO";

pub struct Explainer {
    pub setup: Arc<Setup>,
    config: config::Config,
    service: Option<String>,
    runtime: Runtime,
}

impl Explainer {
    /// Without a service, a request's own counts, and otherwise `sos`.
    pub fn new(config: config::Config, service: Option<&str>) -> Result<Self, String> {
        let read = |name: &str| {
            let urn = service::normal(name).or_else(|| service::normal(&format!("sos.{name}")));
            urn.ok_or(format!("{name} is no service; name one like urn:service:sos.police or police"))
        };
        Ok(Self {
            service: service.map(read).transpose()?,
            setup: Setup::load(config.lrf.as_ref().ok_or("the configuration has no [lrf] section")?)?.into(),
            runtime: runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(|it| it.to_string())?,
            config,
        })
    }

    /// This asks the configured servers, as a call would.
    pub fn decide(&self, place: &str, explain: bool) -> Result<Decision, String> {
        let mut case =
            self.case(place.trim(), explain).map_err(|why| text::plain(&format!("{place}: {why}")))?;
        Ok(case.step(time::unix_now()).unwrap_or_else(|need| {
            let deadline = Instant::now() + self.setup.config.timeout;
            self.runtime.block_on(case.pursue(need, deadline, &Tally::default()))
        }))
    }

    fn case(&self, place: &str, explain: bool) -> Result<Case, String> {
        let open = |own| Case::new(Arc::clone(&self.setup), self.service.as_deref().unwrap_or(own), explain);
        let mut case = open(service::SOS);
        if let Some(location) = typed::place(place)? {
            case.learn(Source::Pidf, location);
        } else if let Some((access, _)) = Access::parse(place.as_bytes()) {
            case.look_up(&access);
        } else {
            let file = text::read(Path::new(place), xml::LONGEST as u64);
            let content = file.map_err(|why| format!("{why}; {FORMS}"))?.content;
            if content.trim_start().starts_with('<') {
                case.learn(Source::Pidf, pidf::parse(content.trim_start().as_bytes())?);
                return Ok(case);
            }
            let mut parser = Parser::new();
            let request =
                parser.parse(content.trim_start().as_bytes()).map_err(|why| format!("{why}; {FORMS}"))?;
            let StartLine::Request { uri, .. } = request.start_line() else { return Err(FORMS.into()) };
            case = open(
                self.config
                    .emergency
                    .plan
                    .classify(uri, Caller::Unregistered)
                    .map_or(service::SOS, |found| found.urn()),
            );
            case.read(&request);
        }
        Ok(case)
    }
}
