//! A subscriber's password and keys. No type here can be printed, and no error quotes its input.

use zeroize::Zeroizing;

use super::milenage::{Block, Milenage, Operator};
use super::sim_card::SimCard;
use super::unhex;

const PREFIX: &str = "SOSEDGE_";
const NAMES: [&str; 4] = ["PASSWORD", "K", "OP", "OPC"];

#[derive(Default)]
pub struct Secrets {
    pub(super) password: Option<Zeroizing<String>>,
    pub(super) sim: Option<SimCard>,
}

impl Secrets {
    pub fn from_environment(variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        Self::new(NAMES.map(|name| variable(&format!("{PREFIX}{name}")).map(Zeroizing::new)))
    }

    /// Lines of `NAME=value`, as a shell or systemd would read them into the environment.
    pub fn from_file(text: &str) -> Result<Self, String> {
        let mut values = NAMES.map(|_| None);
        for (line, number) in text.replace("\r\n", "\n").split(['\r', '\n']).map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let wrong = || format!("line {number}: expected PASSWORD=, K=, OP= or OPC=, each at most once");
            let (name, value) = line.trim_start_matches("export ").split_once('=').ok_or_else(wrong)?;
            let name = name.trim().to_ascii_uppercase();
            let place = NAMES.iter().position(|known| *known == name.trim_start_matches(PREFIX));
            if values[place.ok_or_else(wrong)?].replace(Zeroizing::new(unquoted(value).into())).is_some() {
                return Err(wrong());
            }
        }
        Self::new(values)
    }

    fn new(values: [Option<Zeroizing<String>>; 4]) -> Result<Self, String> {
        let [password, k, op, opc] = values.map(|value| value.filter(|text| !text.is_empty()));
        let key = |name, text: &str| {
            let block = unhex(text).and_then(|bytes| Block::try_from(bytes).ok());
            block.ok_or(format!("{name} must have 32 hexadecimal digits"))
        };
        let milenage = match (k, op, opc) {
            (None, None, None) => None,
            (Some(k), Some(op), None) => Some(Milenage::new(&key("K", &k)?, Operator::Op(key("OP", &op)?))),
            (Some(k), None, Some(opc)) => {
                Some(Milenage::new(&key("K", &k)?, Operator::Opc(key("OPC", &opc)?)))
            }
            _ => return Err("IMS-AKA needs K, and one of OP and OPC".into()),
        };
        Ok(Self { password, sim: milenage.map(SimCard::new) })
    }

    pub fn has_sim(&self) -> bool {
        self.sim.is_some()
    }
}

fn unquoted(value: &str) -> &str {
    let value = value.trim();
    ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(value)
}
