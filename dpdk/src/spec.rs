//! A device as a user names it: a PCI address or a virtual device, and its arguments.

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Pci,
    Tap,
    Pcap,
    AfPacket,
    /// Any other driver that copies frames with the CPU.
    Copying,
    /// A virtual device that may share its mbufs with hardware or another process.
    Sharing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    /// The name of the port that DPDK makes of it.
    pub name: String,
    pub kind: Kind,
    arguments: Vec<String>,
}

impl Spec {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let mut parts = text.split(',').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let arguments: Vec<String> = parts.filter(|part| !part.is_empty()).map(String::from).collect();
        if let Some(name) = pci_address(name).filter(|_| !text.contains('\0')) {
            return Ok(Self { name, kind: Kind::Pci, arguments });
        }
        let driver = ["net_", "eth_", "virtio_"].iter().find_map(|prefix| name.strip_prefix(prefix));
        let kind = match driver.filter(|_| !text.contains('\0')).ok_or_else(|| Error::BadSpec(text.into()))? {
            driver if driver.starts_with("tap") => Kind::Tap,
            driver if driver.starts_with("pcap") => Kind::Pcap,
            driver if driver.starts_with("af_packet") => Kind::AfPacket,
            _ if arguments.iter().any(|argument| argument == "zero-copy=yes") => Kind::Sharing,
            driver if ["memif", "null", "ring"].iter().any(|known| driver.starts_with(known)) => {
                Kind::Copying
            }
            _ => Kind::Sharing,
        };
        Ok(Self { name: name.into(), kind, arguments })
    }

    /// Whether its mbufs can lie in ordinary memory, and whatever it calls an offload is a software loop.
    pub fn is_software(&self) -> bool {
        !matches!(self.kind, Kind::Pci | Kind::Sharing)
    }

    pub fn values<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.arguments.iter().filter_map(move |argument| argument.strip_prefix(key)?.strip_prefix('='))
    }

    pub fn value<'a>(&'a self, key: &'a str) -> Option<&'a str> {
        self.values(key).next()
    }

    pub fn set_default(&mut self, key: &str, value: impl std::fmt::Display) {
        if self.value(key).is_none() {
            self.arguments.push(format!("{key}={value}"));
        }
    }

    /// The Debian package that holds its driver.
    pub fn package(&self) -> String {
        if self.kind == Kind::Pci {
            return "the librte-net-* package for this card, or librte-meta-allpmds".into();
        }
        let driver = self.name.trim_end_matches(|c: char| c.is_ascii_digit()).replace('_', "-");
        format!("its package (`apt search librte-{driver}`)")
    }

    /// In DPDK's syntax.
    pub fn devargs(&self) -> String {
        [std::slice::from_ref(&self.name), &self.arguments].concat().join(",")
    }
}

/// The full form of `[domain:]bus:device.function`.
fn pci_address(text: &str) -> Option<String> {
    let hex = |part: &str| u32::from_str_radix(part, 16).ok();
    let (slot, function) = text.split_once('.')?;
    let (domain, bus, device) = match slot.split(':').collect::<Vec<_>>()[..] {
        [bus, device] => ("0", bus, device),
        [domain, bus, device] => (domain, bus, device),
        _ => return None,
    };
    Some(format!("{:04x}:{:02x}:{:02x}.{:x}", hex(domain)?, hex(bus)?, hex(device)?, hex(function)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_pci_address_gets_the_name_of_its_port() {
        let spec = Spec::parse("3B:00.1,txq_inline=128").unwrap();
        assert_eq!((spec.kind, spec.devargs().as_str()), (Kind::Pci, "0000:3b:00.1,txq_inline=128"));
    }

    #[test]
    fn a_default_yields_to_the_users_argument() {
        let mut spec = Spec::parse("net_af_packet0,iface=eth0,qpairs=4").unwrap();
        spec.set_default("qpairs", 2);
        spec.set_default("framecnt", 512);
        assert_eq!(spec.devargs(), "net_af_packet0,iface=eth0,qpairs=4,framecnt=512");
    }

    #[test]
    fn zero_copy_memif_needs_shared_memory() {
        assert!(Spec::parse("net_memif0,role=server").unwrap().is_software());
        assert!(!Spec::parse("net_memif0,zero-copy=yes").unwrap().is_software());
    }

    #[test]
    fn other_names_are_refused() {
        for text in ["", "eth0", "00:zz.0", "net_tap0,iface=a\0b"] {
            assert!(matches!(Spec::parse(text), Err(Error::BadSpec(_))), "{text:?}");
        }
    }
}
