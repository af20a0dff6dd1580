//! Who places a probe, over what, and what its first request is.

use std::io;
use std::time::Duration;

use super::agent::{Agent, Io};
use super::call::{Call, End, Script};
use super::message::Message;
use super::{Class, Probe, Probes, security};
use crate::flood::mix::{self, ORDINARY_CALLEE};
use crate::flood::template::{Template, Values};
use crate::flood::{Mix, Transport, USUAL_CELL};
use crate::net::Endpoint;
use crate::port::sender::Wire;
use crate::sip::Parser;
use crate::time::Time;

impl Probes<'_> {
    /// Places a call that was due at `planned`.
    pub fn place(&mut self, class: Class, planned: Time, now: Time, wire: &mut dyn Wire) -> io::Result<()> {
        let (plan, sent) = (self.plan, self.tally(class).sent as usize);
        let transports = match class {
            Class::Registration | Class::Token => &[Transport::Udp],
            Class::Phone => &[Transport::Esp],
            Class::EmergencyInvite | Class::EmergencyCall | Class::OrdinaryCall => &plan.transports[..],
        };
        let (transport, turn) = (transports[sent % transports.len()], (sent / transports.len()) as u32);
        let number = self.caller(class, transport, turn);
        let ip = plan.callers.nth(number);
        let target = Endpoint {
            port: if transport == Transport::Tls { plan.tls_port } else { plan.target.port },
            ..plan.target
        };
        if transport.is_stream() {
            // A SYN leaves at once. Ahead of the flood's queued burst, it would have better odds than its share.
            wire.flush()?;
        }
        let local = match (transport, wire.streams()) {
            (Transport::Tcp | Transport::Tls, Some(streams)) => {
                streams.connect(ip, target, transport == Transport::Tls)?
            }
            (Transport::Esp, _) if class != Class::Phone => Endpoint { ip, port: security::SERVER_PORT },
            _ => Endpoint { ip, port: self.port },
        };

        let text = match class {
            Class::Registration => mix::REGISTER.into(),
            Class::Phone => security::with_offer(mix::REGISTER, number),
            Class::OrdinaryCall => mix::invite(ORDINARY_CALLEE),
            Class::EmergencyInvite | Class::EmergencyCall | Class::Token => {
                let cell = plan.cells.get(turn as usize % plan.cells.len().max(1));
                mix::invite(&plan.dial).replace(USUAL_CELL, cell.map_or(USUAL_CELL, String::as_str))
            }
        };
        let id = u64::from(self.mark) << 32 | u64::from(self.placed);
        let (mut values, mut request) = (Values::default(), Vec::new());
        values.set_message(id, 1);
        // The flood's subscribers have the numbers below these.
        values.set_source(ip.into(), 50_000_000 + number);
        Template::new(&transport.adapt(&text), local.port, target).fill(&values, &mut request);
        let mut parser = Parser::new();
        let request =
            Message::parse(&mut parser, &request).expect("the probes' own requests are well formed");

        let hold = if class == Class::EmergencyInvite { Duration::ZERO } else { plan.hold };
        let caller = Agent::new(format!("{id:016x}"), transport, local, target);
        let call = Call::place(self.script(class, turn), hold, caller, &request, &mut Io { wire, now });
        let deadline = now + plan.timeout + hold;
        self.live.insert(self.placed, Probe { class, call, planned, deadline, wakes: Time::default() });
        self.tallies_of(class, transport).for_each(|tally| tally.sent += 1);
        self.review(self.placed, now, wire);
        self.placed = self.placed.wrapping_add(1);
        Ok(())
    }

    /// The registered callers have the first addresses, and the phones with IPsec the next. Other ordinary
    /// callers count up from the first address, and emergency callers down from the last.
    fn caller(&self, class: Class, transport: Transport, turn: u32) -> u32 {
        let (count, registered, phones) = (self.plan.callers.count(), self.plan.register, self.plan.phones());
        match class {
            _ if transport == Transport::Esp => registered + turn % phones,
            Class::Registration => turn,
            Class::OrdinaryCall if registered > 0 => turn % registered,
            Class::OrdinaryCall => turn % count,
            _ if self.plan.traffic.has(Mix::SharedAddress) => 0,
            _ => count - 1 - self.placed % count.saturating_sub(registered + phones).max(1),
        }
    }

    fn script(&self, class: Class, turn: u32) -> Script {
        // Only a callee that is played here can be told to hang up, or to let it ring.
        let turn = if self.callees(class).is_empty() { 0 } else { turn as usize };
        match class {
            Class::EmergencyInvite => Script::Plain(End::Caller),
            Class::EmergencyCall => {
                [Script::Whole(End::Caller), Script::Whole(End::Callee), Script::Cancelled][turn % 3]
            }
            Class::OrdinaryCall => Script::Plain([End::Caller, End::Callee][turn % 2]),
            Class::Registration => Script::Register,
            Class::Phone => Script::Agree,
            Class::Token => Script::Held,
        }
    }
}
