//! Which domain gets the first attempt, and which the second (TS 23.167 Annex H.5 and H.6).

use std::fmt;

use serde::Serialize;

/// How the phone is attached, and what the network indicates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Network {
    pub cs: bool,
    pub ps: bool,
    /// IMS voice, IMS emergency service, and eCall over IMS.
    pub voims: bool,
    pub ems: bool,
    pub ecl: bool,
    /// Ordinary calls go circuit-switched.
    pub prefers_cs: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Domain {
    Ps,
    /// An eCall goes as a plain emergency session.
    PsWithoutEcall,
    PsOnAnotherRadio,
    Cs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Selection {
    pub table: &'static str,
    /// None in limited service state, where no table applies.
    pub row: Option<char>,
    pub first: Option<Domain>,
    pub second: Option<Domain>,
}

const PS: Option<Domain> = Some(Domain::Ps);
const PLAIN_PS: Option<Domain> = Some(Domain::PsWithoutEcall);
const OTHER_PS: Option<Domain> = Some(Domain::PsOnAnotherRadio);
const CS: Option<Domain> = Some(Domain::Cs);

impl Network {
    /// Table H.1. Where it leaves the choice, this takes PS. CS carries only voice.
    pub fn for_session(self, has_voice: bool) -> Selection {
        let (cs, ps) = (CS.filter(|_| has_voice), PS.filter(|_| self.ems));
        let (row, first, second) = match (self.cs, self.ps, self.voims, self.ems) {
            (false, true, true, true) => (Some('A'), PS, cs),
            (false, true, false, true) => (Some('B'), PS, cs),
            (false, true, _, false) => (Some('C'), cs.or(OTHER_PS), cs.and(OTHER_PS)),
            (true, false, ..) => (Some('D'), cs.or(ps), ps),
            (true, true, true, true) if has_voice && self.prefers_cs => (Some('E'), CS, PS),
            (true, true, true, true) => (Some('E'), PS, cs),
            (true, true, _, false) => (Some('F'), cs, OTHER_PS),
            (true, true, false, true) => (Some('G'), cs.or(PS), PS),
            (false, false, ..) => (None, ps.or(cs), ps.and(cs)),
        };
        Selection { table: "H.1", row, first, second }
    }

    /// Table H.2. ECL means nothing without EMS.
    pub fn for_ecall(self) -> Selection {
        let (row, first, second) = match (self.ps, self.voims, self.ems, self.ecl) {
            (true, true, true, true) => ('A', PS, CS),
            (true, true, true, false) => ('B', CS, PLAIN_PS),
            (true, _, false, _) => ('C', CS, None),
            (true, false, true, true) => ('D', PS, CS),
            (true, false, true, false) => ('E', CS, PLAIN_PS),
            (false, ..) => ('F', CS, None),
        };
        Selection { table: "H.2", row: Some(row), first, second }
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Ps => "IMS",
            Self::PsWithoutEcall => "IMS, as a plain emergency call",
            Self::PsOnAnotherRadio => "IMS on another radio",
            Self::Cs => "the circuit-switched domain",
        })
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, second] =
            [self.first, self.second].map(|domain| domain.map_or("nothing".into(), |it| it.to_string()));
        let rule = self.row.map_or("limited service".into(), |row| format!("table {} row {row}", self.table));
        write!(out, "{rule}: first {first}, then {second}")
    }
}
